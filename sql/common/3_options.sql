-- Checks of options. Each gives the message for a bad value, and NULL for a good one; a method
-- hands the list of them to _rows, which raises the first before any data are read.

CREATE OR REPLACE MACRO plexnorm._must_be(option, wanted, given) AS
    format('{} must be {}, not {}.', option, wanted, CASE
        WHEN given IS NULL THEN 'NULL'
        WHEN typeof(given) = 'VARCHAR' THEN '''' || given::VARCHAR || ''''
        ELSE given::VARCHAR
    END);

CREATE OR REPLACE MACRO plexnorm._choice(option, given, choices) AS
    CASE WHEN list_contains(choices, given::VARCHAR) IS NOT TRUE THEN
        plexnorm._must_be(option, 'one of ''' || plexnorm._joined(choices, ''', ''') || '''', given)
    END;

CREATE OR REPLACE MACRO plexnorm._flag(option, given) AS
    CASE WHEN typeof(given) <> 'BOOLEAN' OR given IS NULL THEN
        plexnorm._must_be(option, 'true or false', given)
    END;

CREATE OR REPLACE MACRO plexnorm._text(option, given) AS
    CASE WHEN (typeof(given) = 'VARCHAR' AND given::VARCHAR <> '') IS NOT TRUE THEN
        plexnorm._must_be(option, 'text that is not empty', given)
    END;

CREATE OR REPLACE MACRO plexnorm._is_numeric(type_name) AS
    regexp_full_match(type_name, 'U?(TINY|SMALL|BIG|HUGE)?INT(EGER)?|FLOAT|DOUBLE|DECIMAL[^\[]*');

CREATE OR REPLACE MACRO plexnorm._number(option, given, wanted, holds) AS
    CASE WHEN (
        plexnorm._is_numeric(typeof(given)) AND isfinite(TRY_CAST(given AS DOUBLE)) AND holds
    ) IS NOT TRUE THEN plexnorm._must_be(option, wanted, given) END;

CREATE OR REPLACE MACRO plexnorm._count(option, given) AS
    plexnorm._number(
        option, given, 'a whole number, at least 1',
        typeof(given) LIKE '%INT%' AND TRY_CAST(given AS DOUBLE) >= 1
    );

CREATE OR REPLACE MACRO plexnorm._positive(option, given) AS
    plexnorm._number(option, given, 'a number, above 0', TRY_CAST(given AS DOUBLE) > 0);

CREATE OR REPLACE MACRO plexnorm._not_negative(option, given) AS
    plexnorm._number(option, given, 'a number, at least 0', TRY_CAST(given AS DOUBLE) >= 0);

CREATE OR REPLACE MACRO plexnorm._share(option, given) AS
    plexnorm._number(
        option, given, 'a number, at least 0 and at most 1',
        TRY_CAST(given AS DOUBLE) BETWEEN 0 AND 1
    );

-- The default of a column that is used only where the table has it.
CREATE OR REPLACE MACRO plexnorm.if_present(column_name) AS {if_present: column_name};

-- The columns that an option names, as a list; [''] if it is not made of names.
CREATE OR REPLACE MACRO plexnorm._names_in(type_name, text) AS
    CASE
        WHEN text IS NULL THEN []
        WHEN type_name = 'VARCHAR' THEN [text]
        WHEN type_name = 'VARCHAR[]' THEN [coalesce(item, '') FOR item IN text::VARCHAR[]]
        WHEN type_name = 'STRUCT(if_present VARCHAR)'
            THEN [(text::STRUCT(if_present VARCHAR)).if_present]
        ELSE ['']
    END;

CREATE OR REPLACE MACRO plexnorm._names(given) AS plexnorm._names_in(typeof(given), given::VARCHAR);

-- How many columns a key has.
CREATE OR REPLACE MACRO plexnorm._width(key_columns) AS
    CASE typeof(key_columns) WHEN 'VARCHAR[]' THEN len(key_columns::VARCHAR[]) ELSE 1 END;

-- Features or samples named by their keys, as lists of parts. Where the key has several
-- columns, a flat list is the parts of one name.
CREATE OR REPLACE MACRO plexnorm._label_parts(given, key_columns) AS
    CASE
        WHEN given IS NULL THEN NULL
        WHEN variant_typeof(given::VARIANT) NOT LIKE 'ARRAY%' THEN [[given::VARCHAR]]
        WHEN variant_typeof((given::VARIANT)[1]) LIKE 'ARRAY%'
            THEN TRY_CAST(given::VARIANT AS VARCHAR[][])
        WHEN plexnorm._width(key_columns) > 1 THEN [TRY_CAST(given::VARIANT AS VARCHAR[])]
        ELSE [[label] FOR label IN TRY_CAST(given::VARIANT AS VARCHAR[])]
    END;

-- The same, to compare with the `name` of a feature or sample.
CREATE OR REPLACE MACRO plexnorm._label_names(given, key_columns) AS
    [plexnorm._joined(label_parts, chr(31))
        FOR label_parts IN plexnorm._label_parts(given, key_columns)];

CREATE OR REPLACE MACRO plexnorm._labels(option, given, key_columns) AS
    CASE
        WHEN given::VARCHAR = '[]' THEN plexnorm._must_be(option, 'at least one name', given)
        WHEN list_bool_or([
            len(label_parts) IS DISTINCT FROM plexnorm._width(key_columns)
            FOR label_parts IN plexnorm._label_parts(given, key_columns)
        ]) THEN format(
            'Each name in {} must have {} part(s), one for each key column.',
            option, plexnorm._width(key_columns)
        )
    END;
