-- Errors, and the text that they and generated queries are made of.
--
-- A macro's arguments are pasted into its body, so each lambda has a variable of its own name.

CREATE OR REPLACE MACRO plexnorm._fail(kind, message) AS
    error('plexnorm.' || kind || ': ' || message);

-- True, unless the condition holds: then the query fails.
CREATE OR REPLACE MACRO plexnorm._refuse(condition, kind, message) AS
    CASE WHEN condition THEN plexnorm._fail(kind, message) ELSE true END;

CREATE OR REPLACE MACRO plexnorm._joined(items, separator) AS
    coalesce(list_aggregate(items, 'string_agg', separator), '');

CREATE OR REPLACE MACRO plexnorm._listing(items, most) AS
    plexnorm._joined(items[:most], ', ')
    || CASE WHEN len(items) > most THEN format(' and {:,} more', len(items) - most) ELSE '' END;

CREATE OR REPLACE MACRO plexnorm._counted(n, noun) AS
    format('{:,} {}{}', n::BIGINT, noun, CASE WHEN n = 1 THEN '' ELSE 's' END);

CREATE OR REPLACE MACRO plexnorm._did_you_mean(word, known) AS
    list_max(list_append(
        [
            (jaro_similarity(lower(word), lower(offer)), format(' Did you mean ''{}''?', offer))
            FOR offer IN known
        ],
        (0.8::DOUBLE, '')
    ))[2];

CREATE OR REPLACE MACRO plexnorm._identifier(word) AS '"' || replace(word, '"', '""') || '"';

CREATE OR REPLACE MACRO plexnorm._literal(word) AS '''' || replace(word, '''', '''''') || '''';

-- A key is a struct of the user's columns. Its fields are the same as text, by name.
CREATE OR REPLACE MACRO plexnorm._fields(key) AS key::MAP(VARCHAR, VARCHAR);

-- Keys of different tables, and labels, are compared as text: 113 is '113'.
CREATE OR REPLACE MACRO plexnorm._name(key) AS
    plexnorm._joined(map_values(plexnorm._fields(key)), chr(31));

CREATE OR REPLACE MACRO plexnorm._show_name(name) AS replace(name, chr(31), '/');

CREATE OR REPLACE MACRO plexnorm._show_row(fields) AS
    plexnorm._joined(
        [
            nullif(field.key, 'plexnorm:none') || '=' || coalesce(field.value, 'null')
            FOR field IN map_entries(fields)
        ],
        ', '
    );
