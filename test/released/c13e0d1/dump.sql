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
    data_url text,
    declined_under integer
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
CREATE TABLE released.notes (
    name text NOT NULL COLLATE pg_catalog."C",
    value text NOT NULL,
    noted_at timestamp with time zone DEFAULT now() NOT NULL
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
CREATE TABLE released.suspects (
    source text NOT NULL COLLATE pg_catalog."C",
    content text NOT NULL COLLATE pg_catalog."C"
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
INSERT INTO released.entries VALUES ('tw1_1da8633c3f687e55c1bf8c7d78099855', 'released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-c22e01f8a21c7d4d.jpg', 'image/jpeg', 276, 20, 20, 'changed.jpg', 'wi4B-KIcfU1h0my300fij7o-hpercbv5fv-my300fdl-36o8u', '{"steps": [], "source": "changed.jpg"}', false, '2026-12-25 13:00:28.184198+00', '2026-12-25 13:00:28.184198+00', 276, 20, 20, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('invoice:42', 'invoices/42.txt', NULL, NULL, NULL, NULL, NULL, NULL, NULL, false, '2026-12-25 13:00:28.42547+00', '2026-12-25 13:00:28.42547+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ef68f929e158785ff89f31800440cf14', 'released/ef/tw1_ef68f929e158785ff89f31800440cf14-280ce7aa2a4cb6af.jpg', 'image/jpeg', 528, 80, 40, 'cat.jpg', 'KAznqipMtq-L0my300fsweo-hperbv08ob-my2zztj1-36o4x', '{"steps": [], "source": "cat.jpg"}', false, '2026-12-25 13:00:28.565538+00', '2026-12-25 13:00:28.565538+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_27e56f92dbd5e1a2faf5b1abb655b4f7', 'released/27/tw1_27e56f92dbd5e1a2faf5b1abb655b4f7-1444116d76076ace.webp', 'image/webp', 188, 20, 10, 'cat.jpg', 'KAznqipMtq-L0my300fu4eo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-25 13:00:28.611336+00', '2026-12-25 13:00:28.611336+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_d2166d514f59bcef602feeca55e3836c', 'released/d2/tw1_d2166d514f59bcef602feeca55e3836c-68a868c29784d178.avif', 'image/avif', 440, 20, 20, 'cat.jpg', 'KAznqipMtq-L0my300fw3eo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"op": "resize", "fit": "contain", "width": 20, "height": 20, "gravity": "north"}], "format": "avif", "source": "cat.jpg", "quality": 50, "background": "ff0000"}', false, '2026-12-25 13:00:28.701247+00', '2026-12-25 13:00:28.701247+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_9d157e74c022d813d0d49b6667c993d0', 'released/9d/tw1_9d157e74c022d813d0d49b6667c993d0-657d7ea65dee3ba4.jpg', 'image/jpeg', 317, 20, 40, 'cat.jpg', 'KAznqipMtq-L0my300fyqeo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"x": 0, "y": 0, "op": "crop", "width": 40, "height": 20}, {"op": "flip", "direction": "vertical"}, {"op": "rotate", "degrees": 90}, {"op": "blur", "sigma": 1}, {"op": "grayscale"}], "source": "cat.jpg", "version": "a"}', false, '2026-12-25 13:00:28.815569+00', '2026-12-25 13:00:28.815569+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b', 'released/c7/tw1_c7d9db550d1fd244ffa2e1b2bc4fc79b-7b515346df8d8533.jpg', 'image/jpeg', 414, 20, 10, 'cat.jpg', 'KAznqipMtq-L0my300g13eo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"op": "resize", "fit": "inside", "width": 20}, {"op": "process", "args": [], "name": "invert", "version": "1"}], "source": "cat.jpg"}', false, '2026-12-25 13:00:28.884387+00', '2026-12-25 13:00:28.884387+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_76ec3e110e81035f1ed18fb1fb245b02', 'released/76/tw1_76ec3e110e81035f1ed18fb1fb245b02-af35a68bbb528646.png', 'image/png', 125, 20, 10, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my300g3k5j-hperbv13jf-my2zztk5-36o8s', '{"steps": [{"op": "resize", "fit": "inside", "height": 10}], "source": "a b/(1) & 2.png"}', false, '2026-12-25 13:00:28.975451+00', '2026-12-25 13:00:28.975451+00', 199, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ce7d7561ac536a28db2eeea82f42a53e', 'released/ce/tw1_ce7d7561ac536a28db2eeea82f42a53e-b0ec35fbff599da8.webp', 'image/webp', 140, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0my300g5o2u-hperbv1xmw-my2zztl8-36o8t', '{"steps": [], "format": "webp", "source": "blink.gif"}', false, '2026-12-25 13:00:29.015564+00', '2026-12-25 13:00:29.015564+00', 102, 20, 20, 2, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_3e3d7fc12370bb94dee5e80c7df63443', 'released/3e/tw1_3e3d7fc12370bb94dee5e80c7df63443-8b805e0e2bd42314.gif', 'image/gif', 58, 20, 20, 'blink.gif', 'pjIkFzsPnLzA0my300g6d2u-hperbv1xmw-my2zztl8-36o8t', '{"frame": 1, "steps": [], "source": "blink.gif"}', false, '2026-12-25 13:00:29.056208+00', '2026-12-25 13:00:29.056208+00', 102, 20, 20, 2, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_6468b9d68f34f2dbdfda12ca303c30ad', 'released/64/tw1_6468b9d68f34f2dbdfda12ca303c30ad-263470d1a8dd7570.jpg', 'image/jpeg', 385, 40, 30, 'slow.heic', '5QGlsZUZjmJ30my300g8f1rl-hperbxwhrf-my2zzxa5-36o91', '{"steps": [{"op": "resize", "fit": "inside", "width": 40}], "source": "slow.heic"}', false, '2026-12-25 13:00:29.820253+00', '2026-12-25 13:00:29.820253+00', 2289, 1200, 900, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_1d39eb40b854aca935f1377346aab660', 'released/1d/tw1_1d39eb40b854aca935f1377346aab660-d1fbaf7edf24d810.jpg', 'image/jpeg', 453, 30, 30, 'cat.jpg', 'KAznqipMtq-L0my300gsxeo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"op": "resize", "fit": "cover", "width": 30, "height": 30}], "source": "cat.jpg"}', false, '2026-12-25 13:00:29.871569+00', '2026-12-25 13:00:29.871569+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_5355e5db03c65d602e29f58cf874a7d2', 'released/internal/53/tw1_5355e5db03c65d602e29f58cf874a7d2-56c9fa1ba9f3975c.jpg', 'image/jpeg', 76945, 1200, 900, 'slow.heic', '5QGlsZUZjmJ30my300g8f1rl-hperbxwhrf-my2zzxa5-36o91', '{"steps": [{"op": "resize", "fit": "inside", "width": 2048, "height": 2048}], "master": true, "source": "slow.heic"}', false, '2026-12-25 13:00:29.90653+00', '2026-12-25 13:00:29.90653+00', 2289, 1200, 900, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_f30263ace664693b8654fd8d1b5fc41a', 'released/f3/tw1_f30263ace664693b8654fd8d1b5fc41a-035078c1fb79dcbd.webp', 'image/webp', 256, 80, 40, 'cat.jpg', 'KAznqipMtq-L0my300gu8eo-hperbv08ob-my2zztj1-36o4x', '{"steps": [{"op": "resize", "fit": "inside", "width": 128}], "format": "webp", "source": "cat.jpg"}', false, '2026-12-25 13:00:29.923005+00', '2026-12-25 13:00:29.923005+00', 528, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_a9a0794f9683be63a8cd0666a7bac9d4', 'released/a9/tw1_a9a0794f9683be63a8cd0666a7bac9d4-a309255f01e17cf2.jpg', 'image/jpeg', 981, 400, 300, '2019/03/07/4k2j9d_beach.png', 'Aa7Kb3eJ2bB80my300gwu7m-hperbv24kr-my2zztlh-36o8y', '{"steps": [{"op": "resize", "fit": "cover", "width": 400, "height": 300, "enlarge": true}], "source": "2019/03/07/4k2j9d_beach.png"}', false, '2026-12-25 13:00:30.032125+00', '2026-12-25 13:00:30.032125+00', 274, 20, 20, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_ccf3db66373dc54ec4ec4d84cde521cc', 'released/internal/cc/tw1_ccf3db66373dc54ec4ec4d84cde521cc-bf23998ea55aa77c.avif', 'image/avif', 684, 96, 64, 'photo.jpg', '7omhI8-MOOix0my300h1s22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [], "source": "photo.jpg", "inPlace": {"content": "7omhI8-MOOix", "formats": ["avif", "webp"]}}', false, '2026-12-25 13:00:31.73355+00', '2026-12-25 13:00:31.73355+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_0f505f47c03a2e13dd32097647692007', 'released/internal/0f/tw1_0f505f47c03a2e13dd32097647692007-c7ebd3db7b9e4be0.webp', 'image/webp', 708, 96, 64, 'photo.jpg', '7omhI8-MOOix0my300icf22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [], "source": "photo.jpg", "inPlace": {"content": "7omhI8-MOOix", "formats": ["webp"]}}', false, '2026-12-25 13:00:31.909637+00', '2026-12-25 13:00:31.909637+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_659ca3377175892df62ac7aa5701393d', 'released/internal/65/tw1_659ca3377175892df62ac7aa5701393d-e3b0c44298fc1c14.webp', 'image/webp', 0, NULL, NULL, 'tiny.webp', 'U0tPKArFeprf0my300ign5e-hperbv3l1n-my2zztnd-36o90', '{"steps": [], "source": "tiny.webp", "inPlace": {"content": "U0tPKArFeprf", "formats": ["avif", "webp"]}}', false, '2026-12-25 13:00:32.119609+00', '2026-12-25 13:00:32.119609+00', 194, 96, 64, 1, 'not_smaller', NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_e14e524ad1ae443fd55039f20f0e327e', 'released/internal/e1/tw1_e14e524ad1ae443fd55039f20f0e327e-e3b0c44298fc1c14.webp', 'image/webp', 0, NULL, NULL, 'tiny.webp', 'U0tPKArFeprf0my300il75e-hperbv3l1n-my2zztnd-36o90', '{"steps": [], "source": "tiny.webp", "inPlace": {"content": "U0tPKArFeprf", "formats": ["webp"], "lossless": true}}', false, '2026-12-25 13:00:32.161455+00', '2026-12-25 13:00:32.161455+00', 194, 96, 64, 1, 'exact', NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_8e8a8bd23385398af418a74583fda73f', 'released/internal/8e/tw1_8e8a8bd23385398af418a74583fda73f-b7457c88ea49278c.webp', 'image/webp', 66, 80, 40, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my300ind5j-hperbv13jf-my2zztk5-36o8s', '{"steps": [], "source": "a b/(1) & 2.png", "inPlace": {"content": "dF_xmFW-gBLP", "formats": ["avif", "webp"]}}', false, '2026-12-25 13:00:32.30772+00', '2026-12-25 13:00:32.30772+00', 199, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_b425060df9046713cd9c71a908e25e8c', 'released/internal/b4/tw1_b425060df9046713cd9c71a908e25e8c-b7457c88ea49278c.webp', 'image/webp', 66, 80, 40, 'a b/(1) & 2.png', 'dF_xmFW-gBLP0my300irc5j-hperbv13jf-my2zztk5-36o8s', '{"steps": [], "source": "a b/(1) & 2.png", "inPlace": {"content": "dF_xmFW-gBLP", "formats": ["webp"], "lossless": true}}', false, '2026-12-25 13:00:32.699759+00', '2026-12-25 13:00:32.699759+00', 199, 80, 40, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_63616939f3c5d4e792489ab23487b9d6', 'released/internal/63/tw1_63616939f3c5d4e792489ab23487b9d6-cf32df352162669a.avif', 'image/avif', 697, 96, 64, 'web/photo.jpg', 'vsuySnZHj-m40my300j5beW/"a81-1a2ad4982a9"', '{"steps": [], "source": "web/photo.jpg", "inPlace": {"content": "vsuySnZHj-m4", "formats": ["avif", "webp"]}}', false, '2026-12-25 13:00:33.193024+00', '2026-12-25 13:00:33.193024+00', 2689, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_b67d9c6bcaf5701f7887e1e5e08faece', 'released/internal/b6/tw1_b67d9c6bcaf5701f7887e1e5e08faece-0e6d007f65ef7cad.webp', 'image/webp', 744, 96, 64, 'web/photo.jpg', 'vsuySnZHj-m40my300jgzeW/"a81-1a2ad4982a9"', '{"steps": [], "source": "web/photo.jpg", "inPlace": {"content": "vsuySnZHj-m4", "formats": ["webp"]}}', false, '2026-12-25 13:00:33.407071+00', '2026-12-25 13:00:33.407071+00', 2689, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_c4e0d8be611393436bcbb0c1d858691e', 'released/internal/c4/tw1_c4e0d8be611393436bcbb0c1d858691e-b9d22ce7eaa748e5.avif', 'image/avif', 700, 96, 64, 'bucket/photo.jpg', 'Lg5UsCtWUXUW0my300jme"3bbce3d77407b94fef69f7fd6c604715"', '{"steps": [], "source": "bucket/photo.jpg", "inPlace": {"content": "Lg5UsCtWUXUW", "formats": ["avif", "webp"]}}', false, '2026-12-25 13:00:33.634523+00', '2026-12-25 13:00:33.634523+00', 2661, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_8650cfa03a3b6c17a6cd6d96ae44f100', 'released/internal/86/tw1_8650cfa03a3b6c17a6cd6d96ae44f100-72d34c34a15ad098.webp', 'image/webp', 754, 96, 64, 'bucket/photo.jpg', 'Lg5UsCtWUXUW0my300jsp"3bbce3d77407b94fef69f7fd6c604715"', '{"steps": [], "source": "bucket/photo.jpg", "inPlace": {"content": "Lg5UsCtWUXUW", "formats": ["webp"]}}', false, '2026-12-25 13:00:33.837729+00', '2026-12-25 13:00:33.837729+00', 2661, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_7d05aef7a07aa0132248c438921f4ff0', 'released/internal/7d/tw1_7d05aef7a07aa0132248c438921f4ff0-9b82dd91e0071e15.webp', 'image/webp', 96, 16, 11, 'photo.jpg', '7omhI8-MOOix0my300jyi22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [{"op": "resize", "fit": "inside", "width": 40}], "source": "photo.jpg", "placeholder": true}', false, '2026-12-25 13:00:33.960754+00', '2026-12-25 13:00:33.960754+00', 2676, 96, 64, 1, NULL, 'data:image/webp;base64,UklGRlgAAABXRUJQVlA4IEwAAABQAgCdASoQAAsAAsBMJbAAAz8Pd3NQn2oAiQAA/teKwSwd1Gu8O9nwl0aEhrjnuLX/zH7V/rumd+LVbu//mG3+p1/e5E/3+KCu6cAA', NULL);
INSERT INTO released.entries VALUES ('tw1_63f87c45c60855a78205a8dd534e4c9a', 'released/63/tw1_63f87c45c60855a78205a8dd534e4c9a-525172c5866c2a72.jpg', 'image/jpeg', 403, 30, 20, 'photo.jpg', '7omhI8-MOOix0my300khd22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [{"op": "resize", "fit": "inside", "width": 30}], "format": "jpeg", "source": "photo.jpg", "qualities": {"jpeg": 70}}', false, '2026-12-25 13:00:34.729947+00', '2026-12-25 13:00:34.729947+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_1a8c72bb3f6a3a79bda7ac4fb283c767', 'released/1a/tw1_1a8c72bb3f6a3a79bda7ac4fb283c767-8fb231765291e4fd.webp', 'image/webp', 178, 30, 20, 'photo.jpg', '7omhI8-MOOix0my300kme22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [{"op": "resize", "fit": "inside", "width": 30}], "format": "webp", "source": "photo.jpg", "qualities": {"webp": 70}}', false, '2026-12-25 13:00:34.797236+00', '2026-12-25 13:00:34.797236+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_4f327cbb119ae54ecb442f1056d78e87', 'released/4f/tw1_4f327cbb119ae54ecb442f1056d78e87-672feaa073cd9203.avif', 'image/avif', 415, 30, 20, 'photo.jpg', '7omhI8-MOOix0my300kn122c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [{"op": "resize", "fit": "inside", "width": 30}], "format": "avif", "source": "photo.jpg", "qualities": {"avif": 65}}', false, '2026-12-25 13:00:34.84776+00', '2026-12-25 13:00:34.84776+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_899055588783c82345c75aeb2fde9644', 'released/internal/89/tw1_899055588783c82345c75aeb2fde9644-e91c4b2c27f57e32.avif', 'image/avif', 788, 96, 64, 'photo.jpg', '7omhI8-MOOix0my300kow22c-hperbv2t9n-my2zztmd-36o8z', '{"steps": [], "source": "photo.jpg", "inPlace": {"content": "7omhI8-MOOix", "formats": ["avif", "webp"]}, "qualities": {"avif": 65, "webp": 70}}', false, '2026-12-25 13:00:36.764517+00', '2026-12-25 13:00:36.764517+00', 2676, 96, 64, 1, NULL, NULL, NULL);
INSERT INTO released.entries VALUES ('tw1_45baa57c3b0c5ae2dd7c5eaebb2e283c', 'released/internal/45/tw1_45baa57c3b0c5ae2dd7c5eaebb2e283c-e3b0c44298fc1c14.webp', 'image/webp', 0, NULL, NULL, 'large.jpg', 'HHw8VulXmX5d0my300m6w1ilu-hperbykhyj-my2zzy59-36o92', '{"steps": [], "source": "large.jpg", "inPlace": {"content": "HHw8VulXmX5d", "formats": ["avif", "webp"]}, "qualities": {"avif": 65, "webp": 70}}', false, '2026-12-25 13:00:36.843629+00', '2026-12-25 13:00:36.843629+00', 70770, 4000, 3000, 1, 'memory', NULL, 180);
INSERT INTO released.invalidations VALUES ('735', '{tw1_1da8633c3f687e55c1bf8c7d78099855}', '2026-12-25 13:00:28.047232+00', 'e5f8db55-383e-4af3-b8d6-bb9b62dc4bcc');
INSERT INTO released.invalidations VALUES ('740', '{tw1_b8046192f9794b2ea0639687d747a3b6}', '2026-12-25 13:00:28.35896+00', '9716003c-4fe7-45b8-b246-1c68b10b5bf1');
INSERT INTO released.invalidations VALUES ('741', '{#failures}', '2026-12-25 13:00:28.372875+00', '950663bc-775c-4d07-961e-0421cbce963c');
INSERT INTO released.kysely_migration VALUES ('001-index', '2026-12-25T13:00:26.988Z');
INSERT INTO released.kysely_migration VALUES ('002-tasks', '2026-12-25T13:00:27.001Z');
INSERT INTO released.kysely_migration VALUES ('003-dragonfly', '2026-12-25T13:00:27.008Z');
INSERT INTO released.kysely_migration VALUES ('004-fleet', '2026-12-25T13:00:27.026Z');
INSERT INTO released.kysely_migration VALUES ('005-source-facts', '2026-12-25T13:00:27.027Z');
INSERT INTO released.kysely_migration VALUES ('006-in-place', '2026-12-25T13:00:27.029Z');
INSERT INTO released.kysely_migration VALUES ('007-placeholders', '2026-12-25T13:00:27.034Z');
INSERT INTO released.kysely_migration VALUES ('008-sweep', '2026-12-25T13:00:27.050Z');
INSERT INTO released.kysely_migration VALUES ('009-declined-under', '2026-12-25T13:00:27.051Z');
INSERT INTO released.kysely_migration_lock VALUES ('migration_lock', 0);
INSERT INTO released.leases VALUES ('3184212e-67a5-4e28-ae8c-e07518d463f1', 'cat.jpg', '2026-12-25 13:00:34.834333+00');
INSERT INTO released.leases VALUES ('ffa3f0c0-1547-4395-9c54-92682827b368', 'cat.jpg', '2026-12-25 13:00:34.883736+00');
INSERT INTO released.leases VALUES ('616a35d8-086b-4f49-ad26-d3bbde77365f', '2019/03/07/4k2j9d_beach.png', '2026-12-25 13:00:34.959648+00');
INSERT INTO released.leases VALUES ('588e3873-387e-4c46-ba09-9217feab5940', 'photo.jpg', '2026-12-25 13:00:36.156298+00');
INSERT INTO released.leases VALUES ('eace75c6-0c5a-4b5e-bcaa-ca90012633da', 'photo.jpg', '2026-12-25 13:00:36.82738+00');
INSERT INTO released.leases VALUES ('31e12b00-6161-44a3-bdbc-cbdb6891e9ca', 'tiny.webp', '2026-12-25 13:00:36.986808+00');
INSERT INTO released.leases VALUES ('c0a9e7e9-4fb4-4721-be9f-cfee49727912', 'tiny.webp', '2026-12-25 13:00:37.153228+00');
INSERT INTO released.leases VALUES ('13174d0c-46c3-40a7-b6b7-ac5d30ada0a4', 'a b/(1) & 2.png', '2026-12-25 13:00:37.229366+00');
INSERT INTO released.leases VALUES ('5095ccf2-4383-4ffa-83f6-6dc7159ac043', 'a b/(1) & 2.png', '2026-12-25 13:00:37.371934+00');
INSERT INTO released.leases VALUES ('c04eec19-155c-4cb9-970c-42f5bbbc3616', 'web/photo.jpg', '2026-12-25 13:00:37.873472+00');
INSERT INTO released.leases VALUES ('34186432-8463-452c-a936-634b07f549a6', 'web/photo.jpg', '2026-12-25 13:00:38.283368+00');
INSERT INTO released.leases VALUES ('b00954e9-9de9-4786-bba0-b67e8ddb072e', 'bucket/photo.jpg', '2026-12-25 13:00:38.479761+00');
INSERT INTO released.leases VALUES ('a7810328-c3e9-4905-a915-18e316e991a0', 'bucket/photo.jpg', '2026-12-25 13:00:38.705273+00');
INSERT INTO released.leases VALUES ('f0a27487-b643-4dc9-84a9-982586601dc6', 'photo.jpg', '2026-12-25 13:00:38.91755+00');
INSERT INTO released.leases VALUES ('2a638918-8962-4e7c-a8eb-ca4827ee5d96', 'photo.jpg', '2026-12-25 13:00:39.591578+00');
INSERT INTO released.leases VALUES ('48468aad-7713-46b4-a832-8696c90e008d', 'photo.jpg', '2026-12-25 13:00:39.764503+00');
INSERT INTO released.leases VALUES ('12ab11f7-eafd-4565-ab94-e65b429480a0', 'photo.jpg', '2026-12-25 13:00:39.810244+00');
INSERT INTO released.leases VALUES ('70f22145-ab4e-4825-a19b-bb8caaf428d4', 'photo.jpg', '2026-12-25 13:00:40.879348+00');
INSERT INTO released.leases VALUES ('e9ad38e5-8141-4d0c-aac6-4dae4290e9c5', 'large.jpg', '2026-12-25 13:00:41.821368+00');
INSERT INTO released.notes VALUES ('store', '{"host":"example","location":"/srv/site/store"}', '2026-12-25 13:00:34.501104+00');
INSERT INTO released.notes VALUES ('mount web/', 'web/', '2026-12-25 13:00:34.517758+00');
INSERT INTO released.notes VALUES ('mount bucket/', 'bucket/', '2026-12-25 13:00:34.53638+00');
INSERT INTO released.notes VALUES ('sweep', '1798203634586 111', '2026-12-25 13:00:34.697994+00');
INSERT INTO released.retired VALUES ('released/1d/tw1_1da8633c3f687e55c1bf8c7d78099855-fe48ce86dc803d98.jpg', 'tw1_1da8633c3f687e55c1bf8c7d78099855', 'changed.jpg', '{"steps": [], "source": "changed.jpg"}', 276, '2026-12-25 13:00:28.047232+00', '2126-12-01 13:00:28.047232+00');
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
ALTER TABLE ONLY released.notes
    ADD CONSTRAINT notes_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released.purged_sources
    ADD CONSTRAINT purged_sources_pkey PRIMARY KEY (is_prefix, name);
ALTER TABLE ONLY released.retired
    ADD CONSTRAINT retired_pkey PRIMARY KEY (uid);
ALTER TABLE ONLY released.suspects
    ADD CONSTRAINT suspects_pkey PRIMARY KEY (source, content);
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
