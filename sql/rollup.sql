-- Spectra or peptides to proteins: sum, median, top N and Tukey's median polish.
-- A matrix is one protein in one batch. MaxLFQ is fitted in Python, but its fit applies here.

-- `matrix` and `sample_id` of the largest group of samples that shared features connect, or of the
-- first of equal ones. None is chosen where there are several samples and no two are connected.
CREATE OR REPLACE MACRO plexnorm._largest_groups(entries, sample_places) AS TABLE
WITH RECURSIVE
    members AS (SELECT DISTINCT matrix, sample_id FROM query_table(entries)),
    -- A feature that has all the samples settles it.
    doubtful AS (
        SELECT matrix FROM (
            SELECT matrix, count(*) AS n FROM query_table(entries) GROUP BY matrix, feature_id
        ) JOIN (SELECT matrix, count(*) AS n_samples FROM members GROUP BY matrix) USING (matrix)
        GROUP BY matrix HAVING bool_and(n < n_samples)
    ),
    links AS MATERIALIZED (FROM query_table(entries) SEMI JOIN doubtful USING (matrix)),
    -- Each sample takes the lowest place that it can reach, until none changes.
    labels(matrix, sample_id, label) USING KEY (matrix, sample_id) AS (
        SELECT matrix, sample_id, place
        FROM members SEMI JOIN doubtful USING (matrix) JOIN query_table(sample_places) USING (sample_id)
        UNION ALL
        SELECT matrix, sample_id, min(reached)
        FROM (
            SELECT matrix, feature_id, min(label) AS reached
            FROM labels JOIN links USING (matrix, sample_id) GROUP BY ALL
        )
        JOIN links USING (matrix, feature_id) JOIN recurring.labels AS known USING (matrix, sample_id)
        GROUP BY matrix, sample_id HAVING min(reached) < min(known.label)
    ),
    largest AS (
        SELECT matrix, label FROM labels GROUP BY matrix, label HAVING count(*) > 1
        QUALIFY row_number() OVER (PARTITION BY matrix ORDER BY count(*) DESC, label) = 1
    )
FROM members ANTI JOIN doubtful USING (matrix)
UNION ALL
SELECT matrix, sample_id FROM labels JOIN largest USING (matrix, label);

CREATE OR REPLACE MACRO plexnorm.rollup_fit(
    tbl, statistic := 'sum', protein := 'protein', shared := 'exclude', carry := NULL, top_n := 3,
    min_shared := 1, max_iterations := 10, tolerance := 0.01,
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear'
) AS TABLE
WITH RECURSIVE
    measured AS MATERIALIZED (
        FROM plexnorm._rows(tbl, feature, sample, batch, value, scale, checks := [
            CASE WHEN statistic::VARCHAR = 'maxlfq' THEN 'statistic=''maxlfq'' does not run in SQL.'
                || ' Use the Polars engine, or ''median_polish''.'
            ELSE plexnorm._choice('statistic', statistic, ['sum', 'median', 'top', 'median_polish'])
            END,
            plexnorm._choice('shared', shared, ['exclude', 'keep']),
            plexnorm._count('top_n', top_n),
            plexnorm._count('min_shared', min_shared),
            plexnorm._count('max_iterations', max_iterations),
            plexnorm._not_negative('tolerance', tolerance)
        ], roles := [
            plexnorm._role('protein', protein, 'annotation'),
            plexnorm._role('carry', carry, 'carried', several := true, optional := true)
        ])
    ),
    features AS (FROM plexnorm._features('measured')),
    samples AS (FROM plexnorm._samples('measured')),
    observed AS (
        FROM plexnorm._values('measured', scale, if(statistic = 'median_polish', 'log2', 'linear'))
    ),
    proteins AS MATERIALIZED (
        SELECT feature_id, part, n_values, dense_rank() OVER (ORDER BY part) AS protein_id,
            if(shared = 'keep', nullif(reason, 'feature has several proteins'), reason) AS reason
        FROM plexnorm._proteins('features', protein) JOIN features USING (feature_id)
    ),
    entries AS MATERIALIZED (
        SELECT (protein_id << 32) + batch_id AS matrix, batch_id, feature_id, sample_id, x
        FROM observed JOIN proteins USING (feature_id)
        WHERE reason IS NULL AND statistic IN ('top', 'median_polish')
    ),
    cells AS MATERIALIZED (
        SELECT matrix, batch_id, feature_id, sum(x) AS total FROM entries GROUP BY ALL
    ),

    -- Totals are rounded, so that equal ones tie in whatever order they were added.
    feature_keys AS (SELECT feature_id, map_values(plexnorm._fields(key)) AS parts FROM features),
    top_features AS (
        SELECT matrix, feature_id, 0::DOUBLE AS effect
        FROM cells JOIN feature_keys USING (feature_id) JOIN plexnorm._in_order('feature_keys') USING (parts)
        WHERE statistic = 'top'
        QUALIFY row_number() OVER (PARTITION BY matrix ORDER BY round(log2(total), 9) DESC, place)
            <= top_n::BIGINT
    ),

    sample_keys AS (SELECT sample_id, map_values(plexnorm._fields(key)) AS parts FROM samples),
    sample_places AS (FROM sample_keys JOIN plexnorm._in_order('sample_keys') USING (parts)),
    to_polish AS NOT MATERIALIZED (FROM entries WHERE statistic = 'median_polish'),
    connected AS MATERIALIZED (
        FROM to_polish SEMI JOIN plexnorm._largest_groups('to_polish', 'sample_places')
            USING (matrix, sample_id)
    ),
    -- A row for each feature, sample and iteration of each matrix; that of an iteration holds the
    -- sum of absolute residuals. An iteration reads the rows that the last one wrote.
    polishing(part, matrix, id, effect, settled) USING KEY (part, matrix, id) AS (
        SELECT DISTINCT 'sample', matrix, sample_id, 0::DOUBLE, NULL::BOOLEAN FROM connected
        UNION ALL
        SELECT DISTINCT 'iteration', matrix, 0, 0, false FROM cells WHERE statistic = 'median_polish'
        UNION ALL (
            WITH
                unfinished AS (
                    SELECT matrix, id + 1 AS iteration, effect AS last_sum FROM polishing
                    WHERE NOT settled AND id < max_iterations::BIGINT
                ),
                of_features AS MATERIALIZED (
                    SELECT matrix, feature_id, median(x - effect) AS feature_effect
                    FROM connected JOIN (
                        SELECT matrix, id AS sample_id, effect
                        FROM polishing SEMI JOIN unfinished USING (matrix) WHERE part = 'sample'
                    ) USING (matrix, sample_id)
                    GROUP BY ALL
                ),
                of_samples AS MATERIALIZED (
                    SELECT matrix, sample_id, median(x - feature_effect) AS sample_effect
                    FROM connected JOIN of_features USING (matrix, feature_id)
                    GROUP BY ALL
                ),
                residuals AS (
                    SELECT matrix, sum(abs(x - feature_effect - sample_effect)) AS total
                    FROM connected JOIN of_features USING (matrix, feature_id)
                    JOIN of_samples USING (matrix, sample_id)
                    GROUP BY matrix
                )
            SELECT 'feature', *, NULL FROM of_features
            UNION ALL
            SELECT 'sample', *, NULL FROM of_samples
            UNION ALL
            SELECT 'iteration', matrix, iteration, total, tolerance::DOUBLE > 0
                AND (total < 1e-11 OR abs(total - last_sum) < tolerance::DOUBLE * total) IS NOT FALSE
            FROM unfinished LEFT JOIN residuals USING (matrix)
        )
    ),

    effects AS MATERIALIZED (
        FROM top_features
        UNION ALL
        SELECT matrix, id, effect - median(effect) OVER (PARTITION BY matrix)
        FROM polishing WHERE part = 'feature'
    ),
    offsets AS (
        SELECT batch_id, feature_id, effect AS "offset"
        FROM cells LEFT JOIN effects USING (matrix, feature_id)
    ),
    counts AS (
        SELECT unnest(part), n_features FROM (
            SELECT part, count(*) AS n_features FROM proteins
            WHERE reason IS NULL AND n_values > 0 GROUP BY part
        )
    ),
    factors AS (
        SELECT unnest(part), unnest(key), NULL::DOUBLE AS factor FROM proteins, samples WHERE false
    ),
    trail AS (
        SELECT id::BIGINT AS iteration, count_if(NOT settled)::BIGINT AS n_unconverged
        FROM polishing WHERE part = 'iteration' AND id > 0 GROUP BY id
    ),
    lost AS (
        FROM plexnorm._empty_samples('samples')
        UNION ALL BY NAME
        SELECT feature_id, reason, n_values FROM proteins WHERE reason IS NOT NULL AND n_values > 0
        UNION ALL BY NAME
        SELECT feature_id, sample_id, 1 AS n_values, if(
            statistic = 'top', 'sample has none of the protein''s top features',
            'sample shares too few features with the protein''s other samples'
        ) AS reason
        FROM entries ANTI JOIN (FROM entries SEMI JOIN effects USING (matrix, feature_id))
            USING (matrix, sample_id)
    )
SELECT
    'rollup' AS method,
    plexnorm._options({
        statistic: statistic, protein: protein, shared: shared,
        carry: nullif(plexnorm._names(carry), []), top_n: top_n, min_shared: min_shared,
        max_iterations: max_iterations, tolerance: tolerance
    }, feature, sample, value, scale) AS options,
    iterations,
    converged,
    plexnorm._warnings([plexnorm._looks_logged(value, scale)]) AS warnings,
    plexnorm._listed('counts') AS proteins,
    plexnorm._per_cell('offsets') AS offsets,
    plexnorm._listed('factors') AS factors,
    plexnorm._listed('trail') AS trail,
    plexnorm._excluded('lost') AS excluded
FROM (
    SELECT count(*) AS iterations, coalesce(arg_max(n_unconverged, iteration), 0) = 0 AS converged
    FROM trail
);

CREATE OR REPLACE MACRO plexnorm._free_name(wish, taken) AS
    [wish || repeat('_', extra) FOR extra IN range(len(taken) + 1)
        IF wish || repeat('_', extra) NOT IN taken][1];

CREATE OR REPLACE MACRO plexnorm._literals(words) AS
    plexnorm._joined([plexnorm._literal(listed_word) FOR listed_word IN words], ', ');

-- The names in a result. The protein takes the place of the column `replaced`, as `feature`.
CREATE OR REPLACE MACRO plexnorm._rollup_names(features, samples, protein, value, result) AS [
    {
        protein: protein, value: value, result: result, own: own, samples: samples,
        replaced: coalesce(own[1], protein),
        feature: if(
            len(features) = 1, coalesce(own[1], protein),
            plexnorm._free_name('feature', list_append(samples, result))
        ),
        count: plexnorm._free_name(
            'n_features', list_concat(samples, [protein, result], if(len(features) = 1, own, []))
        )
    }
    FOR own IN [[key_part FOR key_part IN features IF key_part NOT IN samples]]
][1];

-- SQL for the result, from the steps `kept_rows` and `combined`: the input's columns, with the
-- protein in the feature's place. A further column is filled if it has one value a sample, or one
-- a protein. A group's values agree if their hashes do.
CREATE OR REPLACE MACRO plexnorm._rollup_query(names, carried) AS format(
    $$WITH
        chosen AS (
            SELECT COLUMNS(lambda c: c IN ({1}) OR c NOT IN ({2}) AND {3})
            FROM (
                SELECT protein_place AS "plexnorm:p", sample_place AS "plexnorm:s",
                    original.* REPLACE ({5})
                FROM kept_rows
            )
        ),
        grouped AS (
            SELECT "plexnorm:p", "plexnorm:s",
                struct_pack(one := first({0}), low := min(hash({0})), high := max(hash({0})))
            FROM chosen GROUP BY "plexnorm:p", "plexnorm:s"
        ),
        compared AS (
            SELECT "plexnorm:p", "plexnorm:s", struct_pack(
                one := {0}['one'],
                by_sample := min({0}['low']) OVER s = max({0}['high']) OVER s,
                by_protein := min({0}['low']) OVER p = max({0}['high']) OVER p
            )
            FROM grouped WINDOW p AS (PARTITION BY "plexnorm:p"), s AS (PARTITION BY "plexnorm:s")
        ),
        filled AS (
            SELECT "plexnorm:p", "plexnorm:s", CASE
                WHEN bool_and({0}['by_sample']) OVER () OR bool_and({0}['by_protein']) OVER ()
                    THEN {0}['one']
                WHEN {4} THEN plexnorm._fail(
                    'DataError', 'carry names the column ''' || alias({0}) || ''', which has'
                    || ' neither one value a sample nor one a protein. Leave it out, or make its rows agree.'
                )
            END
            FROM compared
        ),
        with_value AS (
            SELECT filled.* REPLACE ("plexnorm:value" AS {6}), "plexnorm:count"
            FROM filled JOIN combined USING ("plexnorm:p", "plexnorm:s")
        ),
        with_count AS (
            SELECT COLUMNS(list_slice(*, 1, list_position(*, {7}) - 1)), {6} AS {8},
                "plexnorm:count" AS {9}, COLUMNS(list_slice(*, list_position(*, {7}) + 1, -1))
            FROM with_value
        ),
        with_feature AS (
            SELECT COLUMNS(list_slice(*, 1, list_position(*, {10}) - 1)), {11}
                COLUMNS(list_slice(*, list_position(*, {10}) + {12}, -1))
            FROM with_count
        )
    SELECT * EXCLUDE ("plexnorm:p", "plexnorm:s", "plexnorm:count")
    FROM with_feature
    ORDER BY "plexnorm:p", "plexnorm:s"$$,
    /* 0 */ 'COLUMNS(* EXCLUDE ("plexnorm:p", "plexnorm:s"))',
    /* 1 */ plexnorm._literals(list_concat(
        ['plexnorm:p', 'plexnorm:s', names['protein'], names['value'], names['replaced']], names['samples']
    )),
    /* 2 */ plexnorm._literals(list_concat(names['own'], [names['feature'], names['count']])),
    /* 3 */ if(carried = [], 'true', 'c IN (' || plexnorm._literals(carried) || ')'),
    /* 4 */ carried <> [],
    /* 5 */ plexnorm._joined([
        'NULL::BOOLEAN AS ' || plexnorm._identifier(marker)
        FOR marker IN [names['value'], names['replaced']] IF marker <> names['protein']
    ], ', '),
    /* 6 */ plexnorm._identifier(names['value']),
    /* 7 */ plexnorm._literal(names['value']),
    /* 8 */ plexnorm._identifier(names['result']),
    /* 9 */ plexnorm._identifier(names['count']),
    /* 10 */ plexnorm._literal(names['replaced']),
    /* 11 */ if(names['feature'] = names['protein'], '', format(
        '{} AS {},', plexnorm._identifier(names['protein']), plexnorm._identifier(names['feature'])
    )),
    /* 12 */ if(names['replaced'] = names['protein'], 0, 1)
);

CREATE OR REPLACE MACRO plexnorm.rollup_apply(
    tbl, fit, protein := NULL, carry := NULL,
    feature := NULL, sample := NULL, batch := plexnorm.if_present('batch'),
    value := NULL, scale := NULL, alias := NULL
) AS TABLE
WITH
    "plexnorm:keyed" AS (
        FROM plexnorm._keyed(
            tbl, fit, 'rollup', feature, sample, batch, value, scale, alias, roles := [
                plexnorm._role('protein', coalesce(protein, 'protein'), 'annotation'),
                plexnorm._role('carry', carry, 'carried', several := true, optional := true)
            ], same_rows := false
        )
    ),
    "plexnorm:settings" AS (
        SELECT options['statistic'] AS how, options['shared'] = 'keep' AS keeps_groups,
            coalesce(scale::VARCHAR, options['scale']) AS on_scale, coalesce(
                plexnorm._not_as_fitted('protein', protein IS NULL, 'protein', options['protein']),
                plexnorm._not_as_fitted('carry', carry IS NULL, NULL, options['carry']),
                CASE WHEN lower(alias::VARCHAR) IN known AND alias::VARCHAR <> coalesce(value::VARCHAR, 'intensity')
                    THEN 'The table has a column ''' || alias || ''' already. Choose another alias.'
                END
            ) AS problem
        FROM plexnorm._summary(fit), (
            SELECT list(lower(column_name)) AS known
            FROM (DESCRIBE FROM query_table(plexnorm._table_name(tbl)))
        )
        WHERE plexnorm._refuse(problem IS NOT NULL, 'ColumnError', problem)
    ),
    "plexnorm:rows" AS MATERIALIZED (SELECT * EXCLUDE (options, on_scale) FROM "plexnorm:keyed"),
    "plexnorm:features" AS (FROM plexnorm._features('plexnorm:rows')),
    "plexnorm:proteins" AS (
        SELECT key AS feature_key, part, [protein_name] AS parts
        FROM plexnorm._proteins('plexnorm:features', coalesce(protein, 'protein'))
        JOIN "plexnorm:features" USING (feature_id), "plexnorm:settings"
        WHERE reason IS NULL OR keeps_groups AND reason = 'feature has several proteins'
    ),
    "plexnorm:samples" AS (
        SELECT *, map_values(plexnorm._fields(key)) AS parts FROM plexnorm._samples('plexnorm:rows')
    ),
    "plexnorm:numbered" AS (
        FROM plexnorm._numbered('plexnorm:rows', 'log2', 'log2', 'plexnorm:features', 'plexnorm:samples')
    ),
    "plexnorm:used" AS (
        SELECT original, batch_key, feature_rest, x, how, p.place AS protein_place,
            s.place AS sample_place, struct_concat(part, key) AS protein_key
        FROM "plexnorm:rows"
        JOIN (FROM "plexnorm:proteins" JOIN plexnorm._in_order('plexnorm:proteins') USING (parts)) AS p
            USING (feature_key)
        JOIN (
            SELECT batch_key, sample_key, key, place
            FROM "plexnorm:samples" JOIN plexnorm._in_order('plexnorm:samples') USING (parts)
        ) AS s USING (batch_key, sample_key), "plexnorm:settings"
        WHERE x IS NOT NULL
            AND plexnorm._has_no_repeats('plexnorm:numbered', 'plexnorm:features', 'plexnorm:samples')
    ),
    "plexnorm:offsets" AS (
        FROM plexnorm._look_up(
            'plexnorm:used', fit, 'offsets', 'cell', ['effect'], $$how IN ('top', 'median_polish')$$
        )
    ),
    kept_rows AS MATERIALIZED (
        SELECT original, protein_place, sample_place, x, effect, factor
        FROM plexnorm._look_up('plexnorm:offsets', fit, 'factors', 'protein', ['factor'], $$how = 'maxlfq'$$)
    ),
    combined AS (
        SELECT protein_place AS "plexnorm:p", sample_place AS "plexnorm:s", CASE how
            WHEN 'median_polish' THEN plexnorm._convert(median(y), 'log2', on_scale)
            ELSE plexnorm._convert(
                CASE how WHEN 'median' THEN median(y) WHEN 'top' THEN avg(y) ELSE sum(y) END, 'linear', on_scale
            )
        END AS "plexnorm:value", count(y) AS "plexnorm:count"
        FROM (
            SELECT protein_place, sample_place, how, on_scale, CASE how
                WHEN 'median_polish' THEN plexnorm._convert(x, on_scale, 'log2') - effect
                ELSE plexnorm._convert(x, on_scale, 'linear')
                    * CASE how WHEN 'top' THEN 1 + effect WHEN 'maxlfq' THEN factor ELSE 1 END
            END AS y
            FROM kept_rows, "plexnorm:settings"
        )
        GROUP BY protein_place, sample_place, how, on_scale
    )
FROM query([
    plexnorm._rollup_query(named, plexnorm._names(carry))
    FOR named IN [plexnorm._rollup_names(
        plexnorm._names(coalesce(feature, 'feature')),
        list_concat(plexnorm._names(batch), plexnorm._names(coalesce(sample, 'sample'))),
        coalesce(protein::VARCHAR, 'protein'), coalesce(value::VARCHAR, 'intensity'),
        coalesce(alias::VARCHAR, value::VARCHAR, 'intensity')
    )]
][1]);

CREATE OR REPLACE MACRO plexnorm.rollup(
    tbl, statistic := 'sum', protein := 'protein', shared := 'exclude', carry := NULL, top_n := 3,
    min_shared := 1, max_iterations := 10, tolerance := 0.01,
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear', alias := NULL
) AS TABLE
WITH
    "plexnorm:input" AS MATERIALIZED (FROM query_table(plexnorm._table_name(tbl))),
    "plexnorm:fit" AS MATERIALIZED (
        FROM plexnorm.rollup_fit(
            'plexnorm:input', statistic, protein, shared, carry, top_n, min_shared, max_iterations,
            tolerance, feature, sample, batch, value, scale
        )
    )
FROM plexnorm.rollup_apply(
    'plexnorm:input', 'plexnorm:fit', protein, carry, feature, sample, batch, value, scale, alias
);
