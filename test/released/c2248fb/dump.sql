SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA released;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE UNLOGGED TABLE released.claims (
    signature text NOT NULL COLLATE pg_catalog."C",
    lease uuid NOT NULL
);
CREATE TABLE released.entries (
    signature text NOT NULL COLLATE pg_catalog."C",
    uid text NOT NULL COLLATE pg_catalog."C",
    content_type text,
    size integer,
    width integer,
    height integer,
    source text COLLATE pg_catalog."C",
    source_version text,
    job jsonb,
    imported boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    used_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE released.invalidations (
    transaction xid8 DEFAULT pg_current_xact_id() NOT NULL,
    signatures text[] NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE released.kysely_migration (
    name character varying(255) NOT NULL,
    "timestamp" character varying(255) NOT NULL
);
CREATE TABLE released.kysely_migration_lock (
    id character varying(255) NOT NULL,
    is_locked integer DEFAULT 0 NOT NULL
);
CREATE UNLOGGED TABLE released.leases (
    token uuid NOT NULL,
    source text COLLATE pg_catalog."C",
    expires_at timestamp with time zone NOT NULL
);
CREATE TABLE released.purged_sources (
    is_prefix boolean NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    purged_at timestamp with time zone NOT NULL
);
CREATE TABLE released.retired (
    uid text NOT NULL COLLATE pg_catalog."C",
    signature text NOT NULL COLLATE pg_catalog."C",
    source text COLLATE pg_catalog."C",
    job jsonb,
    size integer NOT NULL,
    retired_at timestamp with time zone DEFAULT now() NOT NULL,
    file_until timestamp with time zone
);
CREATE TABLE released.task_outcomes (
    task integer NOT NULL,
    "position" integer NOT NULL,
    subject text NOT NULL,
    state text NOT NULL,
    error text,
    CONSTRAINT task_outcomes_state_check CHECK ((state = ANY (ARRAY['done'::text, 'retrying'::text, 'failed'::text])))
);
CREATE TABLE released.tasks (
    id integer NOT NULL,
    description text NOT NULL,
    total integer DEFAULT 0 NOT NULL,
    cancelled boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE released.tasks ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME released.tasks_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
INSERT INTO released.entries VALUES ('tw1_1da8633c3f687e55c1bf8c7d78099855', 'released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-c22e01f8a21c7d4d.jpg', 'image/jpeg', 276, 20, 20, 'changed.jpg', 'wi4B-KIcfU1h0mxvzz53q7o-hp9cvc52cr-mxvzz52u-36nmb', '{"steps": [], "source": "changed.jpg"}', false, '2026-12-20 15:25:04.799885+00', '2026-12-20 15:25:04.799885+00');
INSERT INTO released.entries VALUES ('invoice:42', 'invoices/42.txt', NULL, NULL, NULL, NULL, NULL, NULL, NULL, false, '2026-12-20 15:25:04.880649+00', '2026-12-20 15:25:04.880649+00');
INSERT INTO released.entries VALUES ('tw1_ef68f929e158785ff89f31800440cf14', 'released/ef/tw1_ef68f929e158785ff89f31800440cf14-a80aad7bb5650d67.jpg', 'image/jpeg', 540, 80, 40, 'cat.jpg', 'KAznqipMtq-L0mxvzz582eo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [], "source": "cat.jpg"}', false, '2026-12-20 15:25:04.955813+00', '2026-12-20 15:25:04.955813+00');
INSERT INTO released.entries VALUES ('tw1_27e56f92dbd5e1a2faf5b1abb655b4f7', 'released/27/tw1_27e56f92dbd5e1a2faf5b1abb655b4f7-1444116d76076ace.webp', 'image/webp', 188, 20, 10, 'cat.jpg', 'KAznqipMtq-L0mxvzz58oeo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-20 15:25:04.981802+00', '2026-12-20 15:25:04.981802+00');
INSERT INTO released.entries VALUES ('tw1_d2166d514f59bcef602feeca55e3836c', 'released/d2/tw1_d2166d514f59bcef602feeca55e3836c-68a868c29784d178.avif', 'image/avif', 440, 20, 20, 'cat.jpg', 'KAznqipMtq-L0mxvzz59heo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"op": "resize", "fit": "contain", "width": 20, "height": 20, "gravity": "north"}], "format": "avif", "source": "cat.jpg", "quality": 50, "background": "ff0000"}', false, '2026-12-20 15:25:05.023131+00', '2026-12-20 15:25:05.023131+00');
INSERT INTO released.entries VALUES ('tw1_9d157e74c022d813d0d49b6667c993d0', 'released/9d/tw1_9d157e74c022d813d0d49b6667c993d0-657d7ea65dee3ba4.jpg', 'image/jpeg', 317, 20, 40, 'cat.jpg', 'KAznqipMtq-L0mxvzz5akeo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"x": 0, "y": 0, "op": "crop", "width": 40, "height": 20}, {"op": "flip", "direction": "vertical"}, {"op": "rotate", "degrees": 90}, {"op": "blur", "sigma": 1}, {"op": "grayscale"}], "source": "cat.jpg", "version": "a"}', false, '2026-12-20 15:25:05.067575+00', '2026-12-20 15:25:05.067575+00');
INSERT INTO released.entries VALUES ('tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b', 'released/c7/tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b-7b515346df8d8533.jpg', 'image/jpeg', 414, 20, 10, 'cat.jpg', 'KAznqipMtq-L0mxvzz5bueo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}, {"op": "process", "args": [], "name": "invert", "version": "1"}], "source": "cat.jpg"}', false, '2026-12-20 15:25:05.095097+00', '2026-12-20 15:25:05.095097+00');
INSERT INTO released.entries VALUES ('tw1_76ec3e110e81035f1ed18fb1fb245b02', 'released/76/tw1_76ec3e110e81035f1ed18fb1fb245b02-71473a173744f37d.png', 'image/png', 216, 20, 10, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0mxvzz5ch5j-hp9cv9cewb-mxvzz1ge-36nm9', '{"steps": [{"op": "resize", "fit": "inside", "height": 10}], "source": "a b/(1) & 2.png"}', false, '2026-12-20 15:25:05.120073+00', '2026-12-20 15:25:05.120073+00');
INSERT INTO released.entries VALUES ('tw1_ce7d7561ac536a28db2eeea82f42a53e', 'released/ce/tw1_ce7d7561ac536a28db2eeea82f42a53e-4caed84fa52f1286.webp', 'image/webp', 240, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0mxvzz5d72u-hp9cv9co5n-mxvzz1gq-36nma', '{"steps": [], "format": "webp", "source": "blink.gif"}', false, '2026-12-20 15:25:05.143+00', '2026-12-20 15:25:05.143+00');
INSERT INTO released.entries VALUES ('tw1_3e3d7fc12370bb94dee5e80c7df63443', 'released/3e/tw1_3e3d7fc12370bb94dee5e80c7df63443-8b805e0e2bd42314.gif', 'image/gif', 58, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0mxvzz5dw2u-hp9cv9co5n-mxvzz1gq-36nma', '{"frame": 1, "steps": [], "source": "blink.gif"}', false, '2026-12-20 15:25:05.166382+00', '2026-12-20 15:25:05.166382+00');
INSERT INTO released.entries VALUES ('tw1_1d39eb40b854aca935f1377346aab660', 'released/1d/tw1_1d39eb40b854aca935f1377346aab660-d1fbaf7edf24d810.jpg', 'image/jpeg', 453, 30, 30, 'cat.jpg', 'KAznqipMtq-L0mxvzz5emeo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"op": "resize", "fit": "cover", "width": 30, "height": 30}], "source": "cat.jpg"}', false, '2026-12-20 15:25:05.19847+00', '2026-12-20 15:25:05.19847+00');
INSERT INTO released.entries VALUES ('tw1_0a1ac3653c28fd873b5c3a3fd1b71024', 'released/0a/tw1_0a1ac3653c28fd873b5c3a3fd1b71024-7a8c42165d9833bf.webp', 'image/webp', 202, 64, 32, 'cat.jpg', 'KAznqipMtq-L0mxvzz5fdeo-hp9cv9c8q3-mxvzz1g6-36nm7', '{"steps": [{"op": "resize", "fit": "inside", "width": 64}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-20 15:25:05.226584+00', '2026-12-20 15:25:05.226584+00');
INSERT INTO released.entries VALUES ('tw1_a9a0794f9683be63a8cd0666a7bac9d4', 'released/a9/tw1_a9a0794f9683be63a8cd0666a7bac9d4-a309255f01e17cf2.jpg', 'image/jpeg', 981, 400, 300, '2019/03/07/4k2j9d_beach.png', 'Aa7Kb3eJ2bB80mxvzz5gi7m-hp9cv9cr8r-mxvzz1gu-36nmf', '{"steps": [{"op": "resize", "fit": "cover", "width": 400, "height": 300, "enlarge": true}], "source": "2019/03/07/4k2j9d_beach.png"}', false, '2026-12-20 15:25:05.273233+00', '2026-12-20 15:25:05.273233+00');
INSERT INTO released.invalidations VALUES ('727', '{tw1_1da8633c3f687e55c1bf8c7d78099855}', '2026-12-20 15:25:04.774296+00');
INSERT INTO released.invalidations VALUES ('732', '{tw1_b8046192f9794b2ea0639687d747a3b6}', '2026-12-20 15:25:04.86406+00');
INSERT INTO released.kysely_migration VALUES ('001-index', '2026-12-20T15:25:04.538Z');
INSERT INTO released.kysely_migration VALUES ('002-tasks', '2026-12-20T15:25:04.554Z');
INSERT INTO released.kysely_migration VALUES ('003-dragonfly', '2026-12-20T15:25:04.562Z');
INSERT INTO released.kysely_migration_lock VALUES ('migration_lock', 0);
INSERT INTO released.leases VALUES ('4c6bda7b-f1b4-4bfd-acc2-495f9545b23a', 'changed.jpg', '2026-12-20 15:25:09.716232+00');
INSERT INTO released.leases VALUES ('3b8b2a31-09fc-4105-9f2d-4fe954bf6bb8', 'changed.jpg', '2026-12-20 15:25:09.786594+00');
INSERT INTO released.leases VALUES ('7047acf0-51a7-4b8d-9df7-29116da30f81', 'cat.jpg', '2026-12-20 15:25:09.832493+00');
INSERT INTO released.leases VALUES ('cfb67e9b-2559-4962-86d2-40ff448e215a', 'cat.jpg', '2026-12-20 15:25:09.915766+00');
INSERT INTO released.leases VALUES ('cc28bcc5-e4bd-4b78-8bb7-e678e37322fd', 'cat.jpg', '2026-12-20 15:25:09.965582+00');
INSERT INTO released.leases VALUES ('1be37f0e-631b-4215-96f8-1527badc3bb4', 'cat.jpg', '2026-12-20 15:25:09.993774+00');
INSERT INTO released.leases VALUES ('cd81f808-48c1-4d98-9176-fb2e1da2539b', 'cat.jpg', '2026-12-20 15:25:10.033851+00');
INSERT INTO released.leases VALUES ('3e304eb9-3d89-4493-81b2-f33556c60043', 'cat.jpg', '2026-12-20 15:25:10.0793+00');
INSERT INTO released.leases VALUES ('c6509b46-a758-4088-9229-96077e615140', 'a b/(1) & 2.png', '2026-12-20 15:25:10.103076+00');
INSERT INTO released.leases VALUES ('8df978fe-723d-43da-b741-0cd231f3b087', 'blink.gif', '2026-12-20 15:25:10.12926+00');
INSERT INTO released.leases VALUES ('97f14682-3a07-4bd8-ab76-8b38089ae5d3', 'blink.gif', '2026-12-20 15:25:10.153599+00');
INSERT INTO released.leases VALUES ('6fe60a91-70ba-4d2f-857a-f4c653eb4b67', 'cat.jpg', '2026-12-20 15:25:10.180542+00');
INSERT INTO released.leases VALUES ('e207e64a-c15e-4af7-9f02-a10ea32b4f8d', 'cat.jpg', '2026-12-20 15:25:10.207264+00');
INSERT INTO released.leases VALUES ('ab183c15-9ae8-4436-8f21-2ad6c387d05d', '2019/03/07/4k2j9d_beach.png', '2026-12-20 15:25:10.247258+00');
INSERT INTO released.retired VALUES ('released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-fe48ce86dc803d98.jpg', 'tw1_1da8633c3f687e55c1bf8c7d78099855', 'changed.jpg', '{"steps": [], "source": "changed.jpg"}', 276, '2026-12-20 15:25:04.774296+00', '2126-11-26 15:25:04.774296+00');
SELECT pg_catalog.setval('released.tasks_id_seq', 1, false);
ALTER TABLE ONLY released.claims
    ADD CONSTRAINT claims_pkey PRIMARY KEY (signature);
ALTER TABLE ONLY released.entries
    ADD CONSTRAINT entries_pkey PRIMARY KEY (signature);
ALTER TABLE ONLY released.invalidations
    ADD CONSTRAINT invalidations_pkey PRIMARY KEY (transaction);
ALTER TABLE ONLY released.kysely_migration_lock
    ADD CONSTRAINT kysely_migration_lock_pkey PRIMARY KEY (id);
ALTER TABLE ONLY released.kysely_migration
    ADD CONSTRAINT kysely_migration_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (token);
ALTER TABLE ONLY released.purged_sources
    ADD CONSTRAINT purged_sources_pkey PRIMARY KEY (is_prefix, name);
ALTER TABLE ONLY released.retired
    ADD CONSTRAINT retired_pkey PRIMARY KEY (uid);
ALTER TABLE ONLY released.task_outcomes
    ADD CONSTRAINT task_outcomes_pkey PRIMARY KEY (task, "position");
ALTER TABLE ONLY released.tasks
    ADD CONSTRAINT tasks_pkey PRIMARY KEY (id);
CREATE INDEX claims_by_lease ON released.claims USING btree (lease);
CREATE INDEX entries_by_source ON released.entries USING btree (source, signature) WHERE (job IS NOT NULL);
CREATE INDEX entries_by_uid ON released.entries USING btree (uid) WHERE (job IS NULL);
CREATE INDEX entries_by_use ON released.entries USING btree (used_at, signature) WHERE (job IS NOT NULL);
CREATE INDEX entries_imported ON released.entries USING btree (imported) WHERE imported;
CREATE INDEX retired_by_due_date ON released.retired USING btree (file_until, uid) WHERE (file_until IS NOT NULL);
CREATE INDEX retired_by_signature ON released.retired USING btree (signature);
CREATE INDEX retired_by_source ON released.retired USING btree (source, uid) WHERE (job IS NOT NULL);
ALTER TABLE ONLY released.claims
    ADD CONSTRAINT claims_lease_fkey FOREIGN KEY (lease) REFERENCES released.leases(token) ON DELETE CASCADE;
ALTER TABLE ONLY released.task_outcomes
    ADD CONSTRAINT task_outcomes_task_fkey FOREIGN KEY (task) REFERENCES released.tasks(id) ON DELETE CASCADE;
