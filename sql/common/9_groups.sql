-- Groups of samples that a method treats apart, named by its option `by`.

CREATE OR REPLACE MACRO plexnorm._group_role(given) AS
    plexnorm._role('by', given, 'trait', several := true, optional := true);

-- `sample_id`, `n_values`, `group_key` and its `parts` as text, of each sample with values.
CREATE OR REPLACE MACRO plexnorm._groups(samples) AS TABLE
SELECT sample_id, n_values, traits['by'] AS group_key,
    map_values(plexnorm._fields(traits['by'])) AS parts
FROM query_table(samples)
WHERE n_values > 0 AND plexnorm._refuse(
    n_values > 0 AND list_count(parts) < len(parts), 'DataError',
    'The group of sample ' || plexnorm._show_name(plexnorm._name(key)) || ' is null. Give every'
    || ' sample a value in the columns of by.'
);
