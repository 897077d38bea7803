-- Pairwise normalization of phosphoproteomics data, after Kauko et al. 2015, Sci Rep 5:13099.

-- Step 1: the table's features that are phosphopeptides. `part` is the peptide's key.
CREATE OR REPLACE MACRO plexnorm._phosphopeptides(features, feature, modification, pattern) AS TABLE
SELECT feature_id, part, plexnorm._name(part) AS peptide
FROM plexnorm._with_part(
    features, list_concat(plexnorm._names(feature), plexnorm._names(modification))
)
WHERE n_values > 0
    AND (modification IS NULL OR contains(plexnorm._fields(key)[modification::VARCHAR], pattern));

-- Step 2, from `peptide`, `feature_id`, `aligned_id` and `x`: the sum per peptide and sample,
-- where it has a value in each of the `usable` samples.
CREATE OR REPLACE MACRO plexnorm._complete_sums(shared_rows, usable, by_measurement) AS TABLE
SELECT peptide, aligned_id AS sample_id, total
FROM (
    SELECT peptide, aligned_id, n_usable, sum(x) AS total
    FROM (
        SELECT peptide, aligned_id, n_usable, x
        FROM query_table(shared_rows) JOIN query_table(usable) USING (aligned_id)
        QUALIFY NOT by_measurement OR count(*) OVER (PARTITION BY feature_id) = n_usable
    )
    GROUP BY ALL
)
QUALIFY count(*) OVER (PARTITION BY peptide) = n_usable;

CREATE OR REPLACE MACRO plexnorm.pairwise_fit(
    tbl, non_enriched, modification := 'modification', pattern := 'Phospho', "group" := NULL,
    measurement := NULL, outliers := 'published',
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear'
) AS TABLE
WITH
    -- First, so that no other step's name can hide the user's table.
    "plexnorm:plain" AS NOT MATERIALIZED (FROM query_table(plexnorm._table_name(non_enriched))),
    measured AS MATERIALIZED (
        FROM plexnorm._rows(
            tbl, feature, sample, batch, value, scale,
            checks := [
                plexnorm._text('pattern', pattern),
                plexnorm._choice('outliers', outliers, ['published', 'range', 'none'])
            ],
            roles := [
                plexnorm._role('modification', modification, 'annotation', optional := true),
                plexnorm._role('measurement', measurement, 'within', optional := true),
                plexnorm._role('group', "group", 'trait', optional := true)
            ]
        )
    ),
    features AS (FROM plexnorm._features('measured')),
    samples AS (FROM plexnorm._samples('measured')),
    plain AS MATERIALIZED (
        FROM plexnorm._rows(
            'plexnorm:plain', feature, sample, batch, value, scale,
            roles := [
                plexnorm._role('modification', modification, 'annotation', optional := true),
                plexnorm._role('measurement', measurement, 'within', optional := true)
            ],
            table_name := 'The table non_enriched'
        )
    ),
    plain_features AS (FROM plexnorm._features('plain')),
    plain_samples AS (FROM plexnorm._samples('plain')),

    -- Step 1. Samples go by their ids in the enriched table, which also says whether there are
    -- batches.
    enriched_peptides AS (
        FROM plexnorm._phosphopeptides('features', feature, modification, pattern)
    ),
    plain_peptides AS (
        FROM plexnorm._phosphopeptides('plain_features', feature, modification, pattern)
    ),
    common AS (
        SELECT DISTINCT peptide, part
        FROM enriched_peptides SEMI JOIN plain_peptides USING (peptide)
    ),
    aligned AS (
        SELECT p.sample_id, e.sample_id AS aligned_id
        FROM plain_samples AS p JOIN samples AS e USING (name)
        WHERE plexnorm._name(e.batch_key) IN ('', plexnorm._name(p.batch_key))
    ),
    enriched_rows AS (
        SELECT peptide, feature_id, sample_id, sample_id AS aligned_id, x
        FROM plexnorm._numbered('measured', scale, 'linear')
        JOIN enriched_peptides USING (feature_id)
        SEMI JOIN common USING (peptide)
    ),
    plain_rows AS (
        SELECT peptide, feature_id, sample_id, aligned_id, x
        FROM plexnorm._numbered('plain', scale, 'linear', 'plain_features', 'plain_samples')
        JOIN plain_peptides USING (feature_id)
        JOIN aligned USING (sample_id)
        SEMI JOIN common USING (peptide)
    ),
    usable AS (
        SELECT aligned_id, count(*) OVER () AS n_usable
        FROM (SELECT aligned_id FROM enriched_rows INTERSECT SELECT aligned_id FROM plain_rows)
        WHERE measurement IS NULL OR plexnorm._has_no_repeats('enriched_rows')
            AND plexnorm._has_no_repeats('plain_rows', 'plain_features', 'plain_samples')
    ),

    -- Steps 2 and 3.
    ratios AS (
        SELECT peptide, sample_id, p.total / e.total AS ratio
        FROM plexnorm._complete_sums('enriched_rows', 'usable', measurement IS NOT NULL) AS e
        JOIN plexnorm._complete_sums('plain_rows', 'usable', measurement IS NOT NULL) AS p
            USING (peptide, sample_id)
    ),

    -- Step 4. Without `group` each sample is its own.
    grouped AS (
        SELECT sample_id,
            CASE WHEN "group" IS NULL THEN map_values(plexnorm._fields(key))
                ELSE [traits['group']::VARCHAR]
            END AS parts
        FROM samples
        WHERE plexnorm._refuse(
            "group" IS NOT NULL AND traits['group'] IS NULL AND n_values > 0, 'DataError',
            'The group of sample ' || plexnorm._show_name(plexnorm._name(key)) || ' is null. Give'
            ' every sample a group, or set group to None (NULL in SQL).'
        )
    ),
    group_means AS (
        SELECT peptide, place, log2(avg(ratio)) AS m
        FROM ratios JOIN grouped USING (sample_id) JOIN plexnorm._in_order('grouped') USING (parts)
        GROUP BY peptide, place
    ),
    -- The R package compares the first group with the second only, and later ones with each other.
    spreads AS (
        SELECT peptide, CASE
            WHEN outliers = 'published' THEN max(highest_before - m)
            WHEN outliers = 'range' AND count(*) > 1 THEN max(m) - min(m)
        END AS spread
        FROM (
            SELECT peptide, m, CASE WHEN nth = 2 THEN lag(m) OVER earlier
                ELSE max(m) FILTER (nth > 1) OVER earlier
            END AS highest_before
            FROM (
                SELECT *, row_number() OVER (PARTITION BY peptide ORDER BY place) AS nth
                FROM group_means
            )
            WINDOW earlier AS (
                PARTITION BY peptide ORDER BY nth ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
            )
        )
        GROUP BY peptide
    ),
    -- Tukey's hinges: the medians of the sorted halves, which share the middle of an odd count.
    hinges AS (
        SELECT list_median(ordered[:half]) AS lower_hinge,
            list_median(ordered[-half:]) AS upper_hinge
        FROM (SELECT list_sort(list(spread)) AS ordered, (count(*) + 1) // 2 AS half FROM spreads)
    ),
    judged AS (
        SELECT peptide, spread,
            (spread <= upper_hinge + 1.5 * (upper_hinge - lower_hinge) + 1e-12) IS NOT FALSE AS used
        FROM spreads, hinges
    ),

    -- Step 5.
    factors AS (
        SELECT sample_id, plexnorm._exp2(median(centred)) AS factor
        FROM (
            SELECT sample_id, log2(ratio) - avg(log2(ratio)) OVER (PARTITION BY peptide) AS centred
            FROM ratios JOIN judged USING (peptide)
            WHERE used
        )
        GROUP BY sample_id
    ),

    peptides AS (SELECT unnest(part), spread, used FROM judged JOIN common USING (peptide)),
    lost AS (
        FROM plexnorm._empty_samples('samples')
        UNION ALL BY NAME
        SELECT sample_id, 'sample lacks phosphopeptides in both tables' AS reason, n_values
        FROM samples ANTI JOIN usable ON sample_id = aligned_id
        WHERE n_values > 0
    ),
    outcome AS (
        SELECT n_used, CASE
            WHEN n_used > 0 OR e.n_values = 0 THEN NULL
            WHEN p.n_values = 0 THEN ': non_enriched has no values.'
            WHEN e.batch_name IS NOT NULL AND p.batch_name IS NULL THEN plexnorm._fail(
                'ColumnError', 'The table non_enriched has no column ''batch'' for batch. Add it,'
                ' or to do without, set batch to NULL.'
            )
            WHEN NOT EXISTS (FROM common) THEN format(
                ': the first has {:,} peptides{}, the second {:,}. Check pattern, and that both'
                ' spell their peptides alike.',
                (SELECT count(DISTINCT peptide) FROM enriched_peptides),
                if(modification IS NULL, '', ' whose modification contains ''' || pattern || ''''),
                (SELECT count(DISTINCT peptide) FROM plain_peptides)
            )
            WHEN NOT EXISTS (FROM usable) THEN format(
                ' in any sample. Both must name their samples alike: the first has {}, the'
                ' second {}.',
                e.names, p.names
            )
            ELSE ' with a value in every sample. Leave out the samples with many missing values.'
        END AS problem
        FROM (SELECT count(*) AS n_used FROM judged WHERE used),
            plexnorm._some_samples('samples') AS e, plexnorm._some_samples('plain_samples') AS p
    )
SELECT
    'pairwise' AS method,
    plexnorm._options(
        {
            modification: modification, pattern: pattern, "group": "group",
            measurement: measurement, outliers: outliers
        },
        feature, sample, value, scale
    ) AS options,
    0::BIGINT AS iterations,
    true AS converged,
    plexnorm._warnings(
        [
            plexnorm._looks_logged(value, scale),
            plexnorm._looks_logged(value, scale, 'plain_samples')
        ],
        [CASE WHEN n_used BETWEEN 1 AND 9 THEN
            'The factors rest on only ' || plexnorm._counted(n_used, 'phosphopeptide')
            || ' measured in both tables, so they are uncertain.'
        END]
    ) AS warnings,
    plexnorm._per_sample('factors') AS factors,
    plexnorm._listed('peptides') AS peptides,
    plexnorm._no_trail() AS trail,
    plexnorm._excluded('lost') AS excluded
FROM outcome
WHERE plexnorm._refuse(
    problem IS NOT NULL, 'DataError',
    'The enriched and non-enriched tables have no phosphopeptide in common' || problem
);

-- Step 6.
CREATE OR REPLACE MACRO plexnorm.pairwise_apply(
    tbl, fit, feature := NULL, sample := NULL, batch := plexnorm.if_present('batch'),
    value := NULL, scale := NULL, alias := NULL
) AS TABLE
WITH
    "plexnorm:keyed" AS (
        FROM plexnorm._keyed(tbl, fit, 'pairwise', feature, sample, batch, value, scale, alias)
    ),
    "plexnorm:samples" AS (
        FROM plexnorm._look_up('plexnorm:keyed', fit, 'factors', 'sample', ['factor'])
    ),
    corrected AS (
        SELECT original, plexnorm._times(x, on_scale, factor) AS result FROM "plexnorm:samples"
    )
FROM plexnorm._result('corrected', value, alias);

CREATE OR REPLACE MACRO plexnorm.pairwise(
    tbl, non_enriched, modification := 'modification', pattern := 'Phospho', "group" := NULL,
    measurement := NULL, outliers := 'published',
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear', alias := NULL
) AS TABLE
WITH
    "plexnorm:input" AS MATERIALIZED (FROM query_table(plexnorm._table_name(tbl))),
    "plexnorm:fit" AS MATERIALIZED (
        FROM plexnorm.pairwise_fit(
            'plexnorm:input', non_enriched, modification, pattern, "group", measurement, outliers,
            feature, sample, batch, value, scale
        )
    )
FROM plexnorm.pairwise_apply(
    'plexnorm:input', 'plexnorm:fit', feature, sample, batch, value, scale, alias
);
