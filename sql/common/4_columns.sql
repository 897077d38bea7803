-- From the user's table and column names to fixed ones. Names reach generated SQL only through
-- _identifier and _literal.

-- Describes an option that names columns. Beside the four roles of every method, `kind` is one of:
--   'annotation'  part of the feature's key that may be null, such as its protein
--   'within'      a further part of the feature's key
--   'trait'       has one value a sample, and becomes a field of `traits`
--   'flag'        the same for true and false; null is false
--   'unused flag' is checked as a flag, but not read: it is false for every sample
-- `if_absent` is the error for a column that is NULL, or left to if_present and not there.
CREATE OR REPLACE MACRO plexnorm._role(
    option, given, kind, several := false, optional := false, if_absent := NULL
) AS {
    option: option, kind: kind, names: plexnorm._names(given), several: several,
    optional: optional, if_present: typeof(given) LIKE 'STRUCT%', if_absent: if_absent::VARCHAR
};

CREATE OR REPLACE MACRO plexnorm._roles(feature, sample, batch, value, others) AS
    list_concat(others, [
        plexnorm._role('feature', feature, 'feature', several := true),
        plexnorm._role('sample', sample, 'sample', several := true),
        plexnorm._role('batch', batch, 'batch', optional := true),
        plexnorm._role('value', value, 'value')
    ]);

CREATE OR REPLACE MACRO plexnorm._role_problem(role) AS
    CASE WHEN list_count(role['names']) < len(role['names'])
        OR list_contains(role['names'], '')
        OR len(role['names']) = 0 AND NOT role['optional']
        OR len(role['names']) > 1 AND NOT role['several']
    THEN role['option'] || ' must be a column name' || if(role['several'], ' or a list of them.', '.')
    END;

CREATE OR REPLACE MACRO plexnorm._names_of(roles, kinds) AS
    flatten([named['names'] FOR named IN roles IF list_contains(kinds, named['kind'])]);

-- SQL for a struct of these columns, each once.
CREATE OR REPLACE MACRO plexnorm._struct_of(names, prefix := '') AS
    'struct_pack(' || plexnorm._joined(
        list_transform(names, lambda packed, place:
            CASE WHEN list_position(names, packed) = place THEN
                format('{0} := {1}{0}', plexnorm._identifier(packed), prefix)
            END
        ),
        ', '
    ) || ')';

-- SQL for those of these columns that the table has, and one that is always there.
CREATE OR REPLACE MACRO plexnorm._those_of(names) AS
    'COLUMNS(lambda c: c IN (' || plexnorm._joined(
        [plexnorm._literal(chosen) FOR chosen IN list_append(names, 'plexnorm:none')], ', '
    ) || '))';

CREATE OR REPLACE MACRO plexnorm._trait_of(role) AS
    plexnorm._identifier(role['option']) || ' := ' || CASE
        WHEN role['kind'] = 'unused flag' THEN 'false'
        WHEN role['several'] THEN plexnorm._struct_of(role['names'])
        ELSE format(
            if(role['kind'] = 'flag', 'coalesce({}::BOOLEAN, false)', '{}'),
            coalesce(plexnorm._identifier(role['names'][1]), 'NULL::VARCHAR')
        )
    END;

-- An absent column is stood in for by a null one, so that the query binds and _has_columns can
-- say what is wrong.
CREATE OR REPLACE MACRO plexnorm._selection(roles) AS format(
    $$SELECT "plexnorm:row" AS original, {0} AS feature_key, struct_pack(*{1}) AS batch_or_none,
        {2} AS sample_key, struct_pack({3}) AS traits, {4} AS given,
        greatest(UNPACK({5} IS NOT DISTINCT FROM NULL)) AS has_null_key, struct_pack(*{7}) AS shown,
        {8} AS feature_rest, {9} AS sample_rest
    FROM (
        SELECT true AS "plexnorm:none", struct_pack(*COLUMNS(*)) AS "plexnorm:row", *, {6}
        FROM "plexnorm:table"
    )$$,
    plexnorm._struct_of(plexnorm._names_of(roles, ['annotation', 'within', 'feature'])),
    plexnorm._those_of(plexnorm._names_of(roles, ['batch'])),
    plexnorm._struct_of(plexnorm._names_of(roles, ['sample'])),
    plexnorm._joined(
        [plexnorm._trait_of(trait) FOR trait IN roles IF trait['kind'] SIMILAR TO 'trait|.*flag'], ', '
    ),
    plexnorm._identifier(roles[-1]['names'][1]),
    plexnorm._those_of(plexnorm._names_of(roles, ['within', 'feature', 'sample', 'batch'])),
    plexnorm._joined([
        'NULL::VARCHAR AS ' || plexnorm._identifier(needed)
        FOR needed IN plexnorm._names_of(
            roles, ['annotation', 'within', 'feature', 'sample', 'value', 'trait', 'flag']
        )
    ], ', '),
    plexnorm._those_of(plexnorm._names_of(roles, ['within', 'feature', 'sample', 'batch', 'value'])),
    plexnorm._struct_of([
        rest FOR rest IN plexnorm._names_of(roles, ['annotation', 'within', 'feature'])
        IF rest NOT IN roles[-2]['names']
    ]),
    plexnorm._struct_of([rest FOR rest IN roles[-3]['names'] IF rest NOT IN roles[-2]['names']])
);

-- One row, `known`: the names of the table's columns, once each role has found its own.
CREATE OR REPLACE MACRO plexnorm._has_columns(relation, roles, table_name) AS TABLE
WITH
    present AS (
        SELECT list(column_name) AS known, list(column_type) AS types
        FROM (DESCRIBE FROM query_table(relation))
    ),
    wanted AS (
        SELECT *, unnest(CASE WHEN names = [] THEN [NULL] ELSE names END) AS name
        FROM (SELECT unnest(roles, max_depth := 2), * FROM present)
    ),
    judged AS (
        SELECT known, types[list_position(known, name)] AS type, name, kind, CASE
            WHEN type IS NULL AND (name IS NULL OR if_present) THEN if_absent
            WHEN type IS NULL THEN format(
                '{0} has no column ''{1}'' for {2}.{3} Set {2} to one of: {4}.{5}',
                table_name, name, option, plexnorm._did_you_mean(name, known),
                plexnorm._listing([plexnorm._literal(each) FOR each IN known], 20),
                CASE WHEN optional THEN ' To do without, set ' || option || ' to NULL.' ELSE '' END
            )
            WHEN kind = 'value' AND NOT plexnorm._is_numeric(type) AND type <> '"NULL"' THEN format(
                'Column ''{}'' for value is of type {}, not numeric. Cast it to a number, or set'
                || ' value to another column.', name, type
            )
            WHEN regexp_matches(type, '^(STRUCT|TUPLE|MAP|UNION)|\]$') THEN format(
                'Column ''{}'' for {} is of type {}. Turn it into text or numbers.',
                name, option, type
            )
            WHEN kind LIKE '%flag' AND NOT regexp_full_match(type, 'BOOLEAN|"NULL"|\w*INT(EGER)?')
            THEN format(
                '{0} must be one column of true and false (or 1 and 0), not of type {1}. Derive'
                || ' one, as in condition = ''pool'' AS {0}.', option, type
            )
        END AS problem
        FROM wanted
    ),
    summary AS (
        SELECT any_value(known) AS known, any_value(problem) AS problem,
            list(name) FILTER (kind = 'feature') AS features,
            list(name) FILTER (kind = 'sample') AS samples,
            any_value(name) FILTER (kind = 'batch') AS batch_name,
            any_value(name) FILTER (kind = 'value') AS value_name
        FROM judged
    )
SELECT known
FROM (
    SELECT known, coalesce(problem, 'Column ''' || [
        twice FOR twice IN list_concat(features, samples, [batch_name])
        IF twice = value_name
            OR twice IN features AND twice IN samples AND twice IS DISTINCT FROM batch_name
    ][1] || ''' is named for two roles. Give each its own.') AS problem
    FROM summary
)
WHERE plexnorm._refuse(problem IS NOT NULL, 'ColumnError', problem);

-- DuckDB reads dots and double quotes in a table's name as SQL does. A path, or a name that is
-- not valid that way, is taken whole.
CREATE OR REPLACE MACRO plexnorm._table_name(tbl) AS
    CASE WHEN regexp_full_match(tbl, '(("([^"]|"")+"|[^"./\\]+)\.){0,2}("([^"]|"")+"|[^"./\\]+)')
        THEN tbl ELSE plexnorm._identifier(tbl)
    END;

-- Every row of the table: `original` (all its columns), `feature_key`, `batch_key`, `sample_key`,
-- `traits`, `given` (the value as it stands), `has_null_key`, and `shown` for messages.
CREATE OR REPLACE MACRO plexnorm._columns(tbl, roles, checks, table_name) AS TABLE
WITH "plexnorm:table" AS NOT MATERIALIZED (FROM query_table(plexnorm._table_name(tbl)))
SELECT picked.* EXCLUDE (batch_or_none),
    struct_pack(*COLUMNS(batch_or_none.* EXCLUDE ("plexnorm:none"))) AS batch_key
FROM query([
    coalesce(
        plexnorm._fail('OptionError', list_any_value(
            list_concat(checks, [plexnorm._role_problem(checked) FOR checked IN described])
        )),
        plexnorm._selection(described)
    )
    FOR described IN [roles]
][1]) AS picked, plexnorm._has_columns('plexnorm:table', roles, table_name);
