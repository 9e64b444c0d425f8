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
    used_at timestamp with time zone DEFAULT now() NOT NULL,
    source_size integer,
    source_width integer,
    source_height integer,
    source_frames integer,
    declined text,
    data_url text
);
CREATE TABLE released.invalidations (
    transaction xid8 DEFAULT pg_current_xact_id() NOT NULL,
    signatures text[] NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL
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
CREATE TABLE released.missing_sources (
    source text NOT NULL COLLATE pg_catalog."C",
    since timestamp with time zone DEFAULT now() NOT NULL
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
INSERT INTO released.entries VALUES ('tw1_1da8633c3f687e55c1bf8c7d78099855', 'released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-c22e01f8a21c7d4d.jpg', 'image/jpeg', 276, 20, 20, 'changed.jpg', 'wi4B-KIcfU1h0my1psvsq7o-hpdroqaiap-my1psvrq-36iz0', '{"steps": [], "source": "changed.jpg"}', false, '2026-12-24 15:26:53.695314+00', '2026-12-24 15:26:53.695314+00', 276, 20, 20, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('invoice:42', 'invoices/42.txt', NULL, NULL, NULL, NULL, NULL, NULL, NULL, false, '2026-12-24 15:26:53.795479+00', '2026-12-24 15:26:53.795479+00', NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ef68f929e158785ff89f31800440cf14', 'released/ef/tw1_ef68f929e158785ff89f31800440cf14-280ce7aa2a4cb6af.jpg', 'image/jpeg', 528, 80, 40, 'cat.jpg', 'KAznqipMtq-L0my1psvwseo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [], "source": "cat.jpg"}', false, '2026-12-24 15:26:53.844378+00', '2026-12-24 15:26:53.844378+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_27e56f92dbd5e1a2faf5b1abb655b4f7', 'released/27/tw1_27e56f92dbd5e1a2faf5b1abb655b4f7-1444116d76076ace.webp', 'image/webp', 188, 20, 10, 'cat.jpg', 'KAznqipMtq-L0my1psvxaeo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-24 15:26:53.864941+00', '2026-12-24 15:26:53.864941+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_d2166d514f59bcef602feeca55e3836c', 'released/d2/tw1_d2166d514f59bcef602feeca55e3836c-68a868c29784d178.avif', 'image/avif', 440, 20, 20, 'cat.jpg', 'KAznqipMtq-L0my1psvxyeo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"op": "resize", "fit": "contain", "width": 20, "height": 20, "gravity": "north"}], "format": "avif", "source": "cat.jpg", "quality": 50, "background": "ff0000"}', false, '2026-12-24 15:26:53.910549+00', '2026-12-24 15:26:53.910549+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_9d157e74c022d813d0d49b6667c993d0', 'released/9d/tw1_9d157e74c022d813d0d49b6667c993d0-657d7ea65dee3ba4.jpg', 'image/jpeg', 317, 20, 40, 'cat.jpg', 'KAznqipMtq-L0my1psvz7eo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"x": 0, "y": 0, "op": "crop", "width": 40, "height": 20}, {"op": "flip", "direction": "vertical"}, {"op": "rotate", "degrees": 90}, {"op": "blur", "sigma": 1}, {"op": "grayscale"}], "source": "cat.jpg", "version": "a"}', false, '2026-12-24 15:26:53.943325+00', '2026-12-24 15:26:53.943325+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b', 'released/c7/tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b-7b515346df8d8533.jpg', 'image/jpeg', 414, 20, 10, 'cat.jpg', 'KAznqipMtq-L0my1psw06eo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}, {"op": "process", "args": [], "name": "invert", "version": "1"}], "source": "cat.jpg"}', false, '2026-12-24 15:26:53.975808+00', '2026-12-24 15:26:53.975808+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_76ec3e110e81035f1ed18fb1fb245b02', 'released/76/tw1_76ec3e110e81035f1ed18fb1fb245b02-af35a68bbb528646.png', 'image/png', 125, 20, 10, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my1psw125j-hpdrom9sf5-my1psqk6-36iyy', '{"steps": [{"op": "resize", "fit": "inside", "height": 10}], "source": "a b/(1) & 2.png"}', false, '2026-12-24 15:26:54.013589+00', '2026-12-24 15:26:54.013589+00', 199, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ce7d7561ac536a28db2eeea82f42a53e', 'released/ce/tw1_ce7d7561ac536a28db2eeea82f42a53e-b0ec35fbff599da8.webp', 'image/webp', 140, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0my1psw232u-hpdrom9yld-my1psqke-36iyz', '{"steps": [], "format": "webp", "source": "blink.gif"}', false, '2026-12-24 15:26:54.040194+00', '2026-12-24 15:26:54.040194+00', 102, 20, 20, 2, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_3e3d7fc12370bb94dee5e80c7df63443', 'released/3e/tw1_3e3d7fc12370bb94dee5e80c7df63443-8b805e0e2bd42314.gif', 'image/gif', 58, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0my1psw2u2u-hpdrom9yld-my1psqke-36iyz', '{"frame": 1, "steps": [], "source": "blink.gif"}', false, '2026-12-24 15:26:54.067165+00', '2026-12-24 15:26:54.067165+00', 102, 20, 20, 2, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_6468b9d68f34f2dbdfda12ca303c30ad', 'released/64/tw1_6468b9d68f34f2dbdfda12ca303c30ad-263470d1a8dd7570.jpg', 'image/jpeg', 385, 40, 30, 'slow.heic', '5QGlsZUZjmJ30my1psw3o1rl-hpdromlmch-my1psqzi-36iz7', '{"steps": [{"op": "resize", "fit": "inside", "width": 40}], "source": "slow.heic"}', false, '2026-12-24 15:26:54.540699+00', '2026-12-24 15:26:54.540699+00', 2289, 1200, 900, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_1d39eb40b854aca935f1377346aab660', 'released/1d/tw1_1d39eb40b854aca935f1377346aab660-d1fbaf7edf24d810.jpg', 'image/jpeg', 453, 30, 30, 'cat.jpg', 'KAznqipMtq-L0my1pswgveo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"op": "resize", "fit": "cover", "width": 30, "height": 30}], "source": "cat.jpg"}', false, '2026-12-24 15:26:54.569322+00', '2026-12-24 15:26:54.569322+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_5355e5db03c65d602e29f58cf874a7d2', 'released/internal/53/tw1_5355e5db03c65d602e29f58cf874a7d2-56c9fa1ba9f3975c.jpg', 'image/jpeg', 76945, 1200, 900, 'slow.heic', '5QGlsZUZjmJ30my1psw3o1rl-hpdromlmch-my1psqzi-36iz7', '{"steps": [{"op": "resize", "fit": "inside", "width": 2048, "height": 2048}], "master": true, "source": "slow.heic"}', false, '2026-12-24 15:26:54.593102+00', '2026-12-24 15:26:54.593102+00', 2289, 1200, 900, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_f30263ace664693b8654fd8d1b5fc41a', 'released/f3/tw1_f30263ace664693b8654fd8d1b5fc41a-035078c1fb79dcbd.webp', 'image/webp', 256, 80, 40, 'cat.jpg', 'KAznqipMtq-L0my1pswhoeo-hpdrom9m8x-my1psqjy-36iyw', '{"steps": [{"op": "resize", "fit": "inside", "width": 128}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-24 15:26:54.597786+00', '2026-12-24 15:26:54.597786+00', 528, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_a9a0794f9683be63a8cd0666a7bac9d4', 'released/a9/tw1_a9a0794f9683be63a8cd0666a7bac9d4-a309255f01e17cf2.jpg', 'image/jpeg', 981, 400, 300, '2019/03/07/4k2j9d_beach.png', 'Aa7Kb3eJ2bB80my1pswih7m-hpdroma0f8-my1psqkh-36iz4', '{"steps": [{"op": "resize", "fit": "cover", "width": 400, "height": 300, "enlarge": true}], "source": "2019/03/07/4k2j9d_beach.png"}', false, '2026-12-24 15:26:54.636372+00', '2026-12-24 15:26:54.636372+00', 274, 20, 20, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ccf3db66373dc54ec4ec4d84cde521cc', 'released/internal/cc/tw1_ccf3db66373dc54ec4ec4d84cde521cc-cbe4c6dced2314e6.avif', 'image/avif', 659, 96, 64, 'photo.jpg', '7omhI8-MOOix0my1pswlw22c-hpdromaaxt-my1psqku-36iz5', '{"steps": [], "source": "photo.jpg", "inPlace": {"content": "7omhI8-MOOix", "formats": ["avif", "webp"]}}', false, '2026-12-24 15:26:54.79229+00', '2026-12-24 15:26:54.79229+00', 2676, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_0f505f47c03a2e13dd32097647692007', 'released/internal/0f/tw1_0f505f47c03a2e13dd32097647692007-a3ab1b62f5b1e9a3.webp', 'image/webp', 634, 96, 64, 'photo.jpg', '7omhI8-MOOix0my1pswp722c-hpdromaaxt-my1psqku-36iz5', '{"steps": [], "source": "photo.jpg", "inPlace": {"content": "7omhI8-MOOix", "formats": ["webp"]}}', false, '2026-12-24 15:26:54.874222+00', '2026-12-24 15:26:54.874222+00', 2676, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_659ca3377175892df62ac7aa5701393d', 'released/internal/65/tw1_659ca3377175892df62ac7aa5701393d-e3b0c44298fc1c14.webp', 'image/webp', 0, NULL, NULL, 'tiny.webp', 'U0tPKArFeprf0my1pswr15e-hpdromana9-my1psqla-36iz6', '{"steps": [], "source": "tiny.webp", "inPlace": {"content": "U0tPKArFeprf", "formats": ["avif", "webp"]}}', false, '2026-12-24 15:26:54.948183+00', '2026-12-24 15:26:54.948183+00', 194, 96, 64, 1, 'not_smaller', NULL);
INSERT INTO released.entries VALUES ('tw1_1c6a5aae4a750a689e2066950c9774a6', 'released/internal/1c/tw1_1c6a5aae4a750a689e2066950c9774a6-e3b0c44298fc1c14.webp', 'image/webp', 0, NULL, NULL, 'tiny.webp', 'U0tPKArFeprf0my1pswsv5e-hpdromana9-my1psqla-36iz6', '{"steps": [], "source": "tiny.webp", "inPlace": {"content": "U0tPKArFeprf", "formats": ["webp"]}}', false, '2026-12-24 15:26:55.007281+00', '2026-12-24 15:26:55.007281+00', 194, 96, 64, 1, 'not_smaller', NULL);
INSERT INTO released.entries VALUES ('tw1_8e8a8bd23385398af418a74583fda73f', 'released/internal/8e/tw1_8e8a8bd23385398af418a74583fda73f-b7457c88ea49278c.webp', 'image/webp', 66, 80, 40, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my1pswun5j-hpdrom9sf5-my1psqk6-36iyy', '{"steps": [], "source": "a b/(1) & 2.png", "inPlace": {"content": "dF_xmFW-gBLP", "formats": ["avif", "webp"]}}', false, '2026-12-24 15:26:55.067595+00', '2026-12-24 15:26:55.067595+00', 199, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_1b9b7b20727fcb5f7afa2344b8985974', 'released/internal/1b/tw1_1b9b7b20727fcb5f7afa2344b8985974-b7457c88ea49278c.webp', 'image/webp', 66, 80, 40, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my1pswwh5j-hpdrom9sf5-my1psqk6-36iyy', '{"steps": [], "source": "a b/(1) & 2.png", "inPlace": {"content": "dF_xmFW-gBLP", "formats": ["webp"]}}', false, '2026-12-24 15:26:55.135796+00', '2026-12-24 15:26:55.135796+00', 199, 80, 40, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_c984310e5ac15fbaaedb0140d999c81a', 'released/internal/c9/tw1_c984310e5ac15fbaaedb0140d999c81a-46fd2d07eb2449f4.avif', 'image/avif', 671, 96, 64, 'web/photo.jpg', 'vsuySnZHj-m40my1pswz2eW/"a81-1a2a8a974a2"', '{"steps": [], "source": "web/photo.jpg", "inPlace": {"formats": ["avif", "webp"]}}', false, '2026-12-24 15:26:55.251889+00', '2026-12-24 15:26:55.251889+00', 2689, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_43ab49c495bbcdb8f4b6076754f0cb98', 'released/internal/43/tw1_43ab49c495bbcdb8f4b6076754f0cb98-dc2787908aea46fa.webp', 'image/webp', 644, 96, 64, 'web/photo.jpg', 'vsuySnZHj-m40my1psx2seW/"a81-1a2a8a974a2"', '{"steps": [], "source": "web/photo.jpg", "inPlace": {"formats": ["webp"]}}', false, '2026-12-24 15:26:55.388527+00', '2026-12-24 15:26:55.388527+00', 2689, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_bbda1880aa1bb91b70eb70e5a0591a7f', 'released/internal/bb/tw1_bbda1880aa1bb91b70eb70e5a0591a7f-facf491d2b3c3fef.avif', 'image/avif', 670, 96, 64, 'bucket/photo.jpg', 'Lg5UsCtWUXUW0my1psx60"3bbce3d77407b94fef69f7fd6c604715"', '{"steps": [], "source": "bucket/photo.jpg", "inPlace": {"formats": ["avif", "webp"]}}', false, '2026-12-24 15:26:55.48766+00', '2026-12-24 15:26:55.48766+00', 2661, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_9e1043bd26db72c18e61a92900e54d13', 'released/internal/9e/tw1_9e1043bd26db72c18e61a92900e54d13-5bb408c13be13bd4.webp', 'image/webp', 674, 96, 64, 'bucket/photo.jpg', 'Lg5UsCtWUXUW0my1psx7w"3bbce3d77407b94fef69f7fd6c604715"', '{"steps": [], "source": "bucket/photo.jpg", "inPlace": {"formats": ["webp"]}}', false, '2026-12-24 15:26:55.549096+00', '2026-12-24 15:26:55.549096+00', 2661, 96, 64, 1, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_7d05aef7a07aa0132248c438921f4ff0', 'released/internal/7d/tw1_7d05aef7a07aa0132248c438921f4ff0-9b82dd91e0071e15.webp', 'image/webp', 96, 16, 11, 'photo.jpg', '7omhI8-MOOix0my1psx9p22c-hpdromaaxt-my1psqku-36iz5', '{"steps": [{"op": "resize", "fit": "inside", "width": 40}], "source": "photo.jpg", "placeholder": true}', false, '2026-12-24 15:26:55.614932+00', '2026-12-24 15:26:55.614932+00', 2676, 96, 64, 1, NULL, 'data:image/webp;base64,UklGRlgAAABXRUJQVlA4IEwAAABQAgCdASoQAAsAAsBMJbAAAz8Pd3NQn2oAiQAA/teKwSwd1Gu8O9nwl0aEhrjnuLX/zH7V/rumd+LVbu//mG3+p1/e5E/3+KCu6cAA');
INSERT INTO released.invalidations VALUES ('727', '{tw1_1da8633c3f687e55c1bf8c7d78099855}', '2026-12-24 15:26:53.676231+00', 'be0d84d1-f67c-4bf9-83d8-bde20cd65a76');
INSERT INTO released.invalidations VALUES ('732', '{tw1_b8046192f9794b2ea0639687d747a3b6}', '2026-12-24 15:26:53.752042+00', '57bb0051-b284-4870-a20a-99b864de815b');
INSERT INTO released.kysely_migration VALUES ('001-index', '2026-12-24T15:26:53.468Z');
INSERT INTO released.kysely_migration VALUES ('002-tasks', '2026-12-24T15:26:53.476Z');
INSERT INTO released.kysely_migration VALUES ('003-dragonfly', '2026-12-24T15:26:53.482Z');
INSERT INTO released.kysely_migration VALUES ('004-fleet', '2026-12-24T15:26:53.491Z');
INSERT INTO released.kysely_migration VALUES ('005-source-facts', '2026-12-24T15:26:53.493Z');
INSERT INTO released.kysely_migration VALUES ('006-in-place', '2026-12-24T15:26:53.495Z');
INSERT INTO released.kysely_migration VALUES ('007-placeholders', '2026-12-24T15:26:53.496Z');
INSERT INTO released.kysely_migration_lock VALUES ('migration_lock', 0);
INSERT INTO released.leases VALUES ('f80495b5-6608-4a77-8792-83872521ef24', 'changed.jpg', '2026-12-24 15:26:58.623992+00');
INSERT INTO released.leases VALUES ('c7e1d77f-e059-4c56-a5e7-cd3805b188cf', 'changed.jpg', '2026-12-24 15:26:58.687504+00');
INSERT INTO released.leases VALUES ('7f87302d-e3d1-470c-bb72-a40801a9971b', 'cat.jpg', '2026-12-24 15:26:58.724493+00');
INSERT INTO released.leases VALUES ('c0c62ee6-66d2-4e67-b873-e9bb29a21ae4', 'cat.jpg', '2026-12-24 15:26:58.833641+00');
INSERT INTO released.leases VALUES ('b01f1698-2d5a-4ab8-9ebf-8e98a9f397f8', 'cat.jpg', '2026-12-24 15:26:58.852796+00');
INSERT INTO released.leases VALUES ('c02ef623-71d0-48ad-bf3b-d1e9c2d95bf6', 'cat.jpg', '2026-12-24 15:26:58.876119+00');
INSERT INTO released.leases VALUES ('6072e598-9de5-4fbe-abed-7a591fe9918c', 'cat.jpg', '2026-12-24 15:26:58.920491+00');
INSERT INTO released.leases VALUES ('96af5950-7402-4390-99d3-5f3f2faa4102', 'cat.jpg', '2026-12-24 15:26:58.955388+00');
INSERT INTO released.leases VALUES ('dc4072eb-80b7-4ade-b74f-6eac2e931cbb', 'a b/(1) & 2.png', '2026-12-24 15:26:58.987236+00');
INSERT INTO released.leases VALUES ('9784763e-4391-4a48-b43a-dceb91ea5965', 'blink.gif', '2026-12-24 15:26:59.024399+00');
INSERT INTO released.leases VALUES ('d5bcaf8c-23dc-4f25-b45e-2ff05c64fa76', 'blink.gif', '2026-12-24 15:26:59.051509+00');
INSERT INTO released.leases VALUES ('1d1be911-8e41-4cf5-8f14-5db4f56f07e9', 'slow.heic', '2026-12-24 15:26:59.082386+00');
INSERT INTO released.leases VALUES ('1ebf8dd0-9492-4373-907d-7119d80ef360', 'cat.jpg', '2026-12-24 15:26:59.556293+00');
INSERT INTO released.leases VALUES ('d546dc13-f7e9-4730-b488-a7f9092fcf37', 'cat.jpg', '2026-12-24 15:26:59.584633+00');
INSERT INTO released.leases VALUES ('d85fba02-78d3-4ab7-bfbc-dfd636fdf5df', '2019/03/07/4k2j9d_beach.png', '2026-12-24 15:26:59.615346+00');
INSERT INTO released.leases VALUES ('72e0fd5c-c648-4ffc-8314-aaf557947ff2', 'photo.jpg', '2026-12-24 15:26:59.737811+00');
INSERT INTO released.leases VALUES ('89f5d112-7c9c-4907-a487-08e19ab905e6', 'photo.jpg', '2026-12-24 15:26:59.855985+00');
INSERT INTO released.leases VALUES ('69ffba09-c3e6-49c1-9dc9-43afc608ac78', 'tiny.webp', '2026-12-24 15:26:59.921436+00');
INSERT INTO released.leases VALUES ('86a3baf6-1be8-4c70-b29a-4c039e8126f6', 'tiny.webp', '2026-12-24 15:26:59.988756+00');
INSERT INTO released.leases VALUES ('cd34ad25-311e-4691-92cd-c74a4772210f', 'a b/(1) & 2.png', '2026-12-24 15:27:00.053008+00');
INSERT INTO released.leases VALUES ('15a6311c-0e68-4825-a3b7-2ee2102868b9', 'a b/(1) & 2.png', '2026-12-24 15:27:00.117892+00');
INSERT INTO released.leases VALUES ('35a3a00f-a5d1-4842-be6c-c2f8b864f6ad', 'web/photo.jpg', '2026-12-24 15:27:00.184999+00');
INSERT INTO released.leases VALUES ('70f976e1-61a4-428a-aed2-a7e394979e80', 'web/photo.jpg', '2026-12-24 15:27:00.337003+00');
INSERT INTO released.leases VALUES ('fc08041c-b0d3-4bf1-9b86-8fd55ff7a9e2', 'bucket/photo.jpg', '2026-12-24 15:27:00.414479+00');
INSERT INTO released.leases VALUES ('639d27d0-8d0c-4228-bcdd-efbe46e37133', 'bucket/photo.jpg', '2026-12-24 15:27:00.525444+00');
INSERT INTO released.leases VALUES ('d3bc834f-089f-4842-8d7f-036056700b9d', 'photo.jpg', '2026-12-24 15:27:00.595183+00');
INSERT INTO released.retired VALUES ('released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-fe48ce86dc803d98.jpg', 'tw1_1da8633c3f687e55c1bf8c7d78099855', 'changed.jpg', '{"steps": [], "source": "changed.jpg"}', 276, '2026-12-24 15:26:53.676231+00', '2126-11-30 15:26:53.676231+00');
SELECT pg_catalog.setval('released.tasks_id_seq', 1, false);
ALTER TABLE ONLY released.claims
    ADD CONSTRAINT claims_pkey PRIMARY KEY (signature);
ALTER TABLE ONLY released.entries
    ADD CONSTRAINT entries_pkey PRIMARY KEY (signature);
ALTER TABLE ONLY released.invalidations
    ADD CONSTRAINT invalidations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY released.kysely_migration_lock
    ADD CONSTRAINT kysely_migration_lock_pkey PRIMARY KEY (id);
ALTER TABLE ONLY released.kysely_migration
    ADD CONSTRAINT kysely_migration_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (token);
ALTER TABLE ONLY released.missing_sources
    ADD CONSTRAINT missing_sources_pkey PRIMARY KEY (source);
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
CREATE INDEX invalidations_by_transaction ON released.invalidations USING btree (transaction);
CREATE INDEX retired_by_due_date ON released.retired USING btree (file_until, uid) WHERE (file_until IS NOT NULL);
CREATE INDEX retired_by_signature ON released.retired USING btree (signature);
CREATE INDEX retired_by_source ON released.retired USING btree (source, uid) WHERE (job IS NOT NULL);
ALTER TABLE ONLY released.claims
    ADD CONSTRAINT claims_lease_fkey FOREIGN KEY (lease) REFERENCES released.leases(token) ON DELETE CASCADE;
ALTER TABLE ONLY released.task_outcomes
    ADD CONSTRAINT task_outcomes_task_fkey FOREIGN KEY (task) REFERENCES released.tasks(id) ON DELETE CASCADE;
