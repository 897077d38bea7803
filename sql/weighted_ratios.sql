-- Weighted protein ratios with an error estimate, after L. Hultin-Rosenberg and G. Onsongo.
-- A feature is one spectrum.

-- Each feature's protein, as the struct `part`, and the `reason` for leaving it out, if any.
CREATE OR REPLACE MACRO plexnorm._proteins(features, protein) AS TABLE
SELECT feature_id, part, plexnorm._name(part) AS protein_name, CASE
    WHEN regexp_full_match(protein_name, '[\s\pZ]*') THEN 'feature has no protein'
    WHEN contains(protein_name, ';') THEN 'feature has several proteins'
END AS reason
FROM plexnorm._with_part(features, [protein]);

-- True, unless one of these names is not that of a sample with values.
CREATE OR REPLACE MACRO plexnorm._are_samples(samples, option, names) AS (
    SELECT plexnorm._refuse(n_values > 0 AND absent IS NOT NULL, 'DataError', format(
        '{} names the sample ''{}'', which is not in the table or has no values.{}'
        ' Its samples: {}.',
        option, absent, plexnorm._did_you_mean(absent, known), plexnorm._listing(known, 20)
    ))
    FROM (
        SELECT list_sort(list(DISTINCT plexnorm._show_name(name))) AS known,
            plexnorm._show_name(list_filter(
                names, lambda asked: asked NOT IN list(name) FILTER (n_values > 0)
            )[1]) AS absent,
            sum(n_values) AS n_values
        FROM query_table(samples)
    )
);

-- The weight of the first bin whose upper edge is not below the intensity, else of the last. A
-- feature at an edge stays in that bin however its logarithm was rounded.
CREATE OR REPLACE MACRO plexnorm._weight_at(intensity, uppers, weights) AS
    weights[1 + len([edge FOR edge IN uppers[:-2] IF intensity > edge + 1e-11])];

-- The classes of peptide counts, each of which has an error curve.
CREATE OR REPLACE MACRO plexnorm._peptide_classes() AS ['1', '2', '3', '4', '5', '6-10', '>10'];

CREATE OR REPLACE MACRO plexnorm._class_of(n_peptides) AS
    least(n_peptides, 6) + (n_peptides > 10)::INTEGER;

-- The table `bins`, from the duplicates' `intensity` and `log_ratio`.
CREATE OR REPLACE MACRO plexnorm._bin_weights(pairs, n_bins, expected_ratio) AS TABLE
WITH
    ranked AS (
        SELECT intensity, (log_ratio - log2(expected_ratio)) ^ 2 AS variance,
            row_number() OVER (ORDER BY intensity, variance) AS rank,
            count(*) OVER () // n_bins AS size
        FROM query_table(pairs)
    ),
    -- As in the original, each bin but the last leaves its top feature out of the median.
    binned AS (
        SELECT least((rank - 1) // size + 1, n_bins) AS bin, count(*) AS n_peptides,
            min(intensity) AS lower, max(intensity) AS upper,
            nullif(median(variance) FILTER (rank % size > 0 OR rank >= size * n_bins), 0) AS typical
        FROM ranked
        GROUP BY bin
    )
-- A bin in which the duplicates agree exactly gets the largest weight.
SELECT bin, n_peptides, lower, upper, coalesce(min(typical) OVER () / typical * 100, 100) AS weight
FROM binned;

-- A curve for each class with enough proteins: `class`, and 257 evenly spaced points.
CREATE OR REPLACE MACRO plexnorm._error_curves(training, error_quantile) AS TABLE
WITH
    -- Rounded, so that means of the same weights tie whatever order they were summed in.
    members AS (
        SELECT plexnorm._class_of(n_peptides) AS class, round(weight, 9) AS weight, relative_error
        FROM query_table(training)
        QUALIFY count(*) OVER (PARTITION BY class) >= 10
    ),
    slices AS (
        SELECT class, [
            ordered[reach // 50 + 1]
                + (ordered[reach // 50 + 2] - ordered[reach // 50 + 1]) * (reach % 50) / 50
            FOR reach IN range(0, 50 * (len(ordered) - 1), len(ordered) - 1)
        ] AS edges
        FROM (SELECT class, list_sort(list(weight)) AS ordered FROM members GROUP BY class)
    ),
    -- Step 1: a point at each distinct weight, or from class 3 on at the lower edge of each slice.
    points AS (
        SELECT class, x, quantile_cont(relative_error, error_quantile) AS y
        FROM (
            SELECT class, relative_error,
                if(class <= 2, weight, [edge FOR edge IN edges IF edge <= weight][-1]) AS x
            FROM members JOIN slices USING (class)
        )
        GROUP BY class, x
    ),
    -- Step 2: a running median of 11, whose window narrows toward the ends and stays centred.
    smoothed AS (
        SELECT class, x, n, median(y) OVER (
            PARTITION BY class ORDER BY x ROWS BETWEEN reach PRECEDING AND reach FOLLOWING
        ) AS y
        FROM (
            SELECT *, count(*) OVER (PARTITION BY class) AS n,
                row_number() OVER (PARTITION BY class ORDER BY x) AS nth,
                if(class = 1, 0, least(5, nth - 1, n - nth)) AS reach
            FROM points
        )
    ),
    -- Step 3: at each knot, a line through the nearest half of the points, with tricube weights.
    knots AS (
        SELECT class, step, flat,
            if(step = 256, xs[-1], xs[1] + step * ((xs[-1] - xs[1]) / 256)) AS knot,
            list_sort([abs(near - knot) FOR near IN xs])[greatest(len(xs) // 2, 4)] AS radius
        FROM (
            SELECT class, list_sort(list(x)) AS xs, median(y) AS flat FROM smoothed GROUP BY class
        ), range(257) AS steps(step)
    ),
    neighbours AS (
        SELECT class, step, y, (x - knot) / radius AS u, (1 - abs(u) ^ 3) ^ 3 AS w
        FROM knots JOIN smoothed USING (class)
        WHERE abs(u) < 1
    ),
    means AS (
        SELECT class, step, sum(w * u) / sum(w) AS mean_u, sum(w * y) / sum(w) AS mean_y
        FROM neighbours GROUP BY class, step
    ),
    lines AS (
        SELECT class, step, mean_u, mean_y, sum(w * (u - mean_u) ^ 2) / sum(w) AS variance,
            sum(w * (u - mean_u) * (y - mean_y)) / sum(w) AS covariance
        FROM neighbours JOIN means USING (class, step)
        GROUP BY ALL
    )
-- With fewer than four points there is no radius, and the curve is flat at their median.
SELECT class, knot AS weight,
    greatest(coalesce(mean_y - if(variance > 1e-12, covariance / variance, 0) * mean_u, flat), 0)
        AS relative_error
FROM knots LEFT JOIN lines USING (class, step);

-- The curve at a weight, held flat outside the trained range.
CREATE OR REPLACE MACRO plexnorm._error_at(weight, knots, errors) AS [
    errors[floor(place)::BIGINT + 1] + (place - floor(place))
        * (errors[ceil(place)::BIGINT + 1] - errors[floor(place)::BIGINT + 1])
    FOR place IN [(len(knots) - 1) * if(
        knots[-1] > knots[1], least(greatest((weight - knots[1]) / (knots[-1] - knots[1]), 0), 1), 0
    )]
][1];

CREATE OR REPLACE MACRO plexnorm.weighted_ratios_fit(
    tbl, duplicates, denominator := NULL, protein := 'protein', bins := 8, expected_ratio := 1.0,
    error_quantile := 0.5, min_intensity := 0.0,
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear'
) AS TABLE
WITH
    measured AS MATERIALIZED (
        FROM plexnorm._rows(
            tbl, feature, sample, batch, value, scale,
            checks := [
                plexnorm._labels('duplicates', duplicates, sample),
                CASE WHEN [
                    len(pair) = 2 AND pair[1] <> pair[2]
                    FOR pair IN [plexnorm._label_parts(duplicates, sample)]
                ][1] IS NOT TRUE
                    THEN plexnorm._must_be('duplicates', 'two different samples', duplicates)
                END,
                plexnorm._labels('denominator', denominator, sample),
                plexnorm._count('bins', bins),
                plexnorm._positive('expected_ratio', expected_ratio),
                plexnorm._share('error_quantile', error_quantile),
                plexnorm._not_negative('min_intensity', min_intensity)
            ],
            roles := [plexnorm._role('protein', protein, 'annotation')]
        )
    ),
    features AS (FROM plexnorm._features('measured')),
    samples AS (FROM plexnorm._samples('measured')),
    observed AS (FROM plexnorm._values('measured', scale, 'linear')),
    proteins AS (FROM plexnorm._proteins('features', protein)),

    parts AS (
        SELECT sample_id, list_position(pair, name) AS in_pair,
            name IN coalesce(plexnorm._label_names(denominator, sample), pair[2:]) AS divides
        FROM samples, (SELECT plexnorm._label_names(duplicates, sample) AS pair)
        WHERE plexnorm._are_samples(
            'samples', 'duplicates', plexnorm._label_names(duplicates, sample)
        )
            AND (denominator IS NULL OR plexnorm._are_samples(
                'samples', 'denominator', plexnorm._label_names(denominator, sample)
            ))
    ),
    -- A cell is one feature in one batch.
    cells AS (
        SELECT batch_id, feature_id, count(*) AS n_values, bool_or(divides) AS has_denominator,
            any_value(x) FILTER (in_pair = 1) AS above, any_value(x) FILTER (in_pair = 2) AS below
        FROM observed JOIN parts USING (sample_id)
        WHERE x >= min_intensity::DOUBLE
        GROUP BY batch_id, feature_id
    ),

    -- Weights.
    pairs AS (
        SELECT batch_id, feature_id, log2(above / below) AS log_ratio,
            log2(least(above, below)) AS intensity
        FROM cells WHERE above / below IS NOT NULL
    ),
    bin_table AS (FROM plexnorm._bin_weights('pairs', bins::BIGINT, expected_ratio::DOUBLE)),

    -- Training errors.
    trained AS (
        SELECT batch_id, part, plexnorm._exp2(sum(w * log_ratio) / sum(w)) AS ratio,
            avg(w) AS weight, count(*) AS n_peptides,
            abs(ratio - expected_ratio::DOUBLE) / expected_ratio::DOUBLE * 100 AS relative_error
        FROM (
            SELECT batch_id, part, log_ratio, plexnorm._weight_at(intensity, uppers, weights) AS w
            FROM pairs JOIN proteins USING (feature_id), (
                SELECT list(upper ORDER BY bin) AS uppers, list(weight ORDER BY bin) AS weights
                FROM bin_table
            )
            WHERE reason IS NULL
        )
        GROUP BY batch_id, part
    ),
    training AS (
        SELECT batch_key.*, part.*, ratio, weight, n_peptides, relative_error
        FROM trained JOIN plexnorm._batches('samples') USING (batch_id)
    ),

    -- Error curves. A class without its own borrows the next smaller one's, which errs on the
    -- safe side; the smallest classes have none, and take the first there is.
    own_curves AS (FROM plexnorm._error_curves('trained', error_quantile::DOUBLE)),
    lenders AS (
        SELECT borrower, coalesce(max(class) FILTER (class <= borrower), min(class)) AS lender,
            plexnorm._peptide_classes()[borrower] AS peptide_class,
            plexnorm._peptide_classes()[lender] AS trained_on
        FROM range(1, 8) AS classes(borrower), own_curves
        GROUP BY borrower
    ),
    curves AS (
        SELECT peptide_class, trained_on, weight, relative_error
        FROM lenders JOIN own_curves ON class = lender
    ),

    lost AS (
        FROM plexnorm._empty_samples('samples')
        UNION ALL BY NAME
        SELECT CASE WHEN proteins.reason IS NULL THEN batch_id END AS batch_id, feature_id,
            coalesce(proteins.reason, 'feature has no value in the denominator') AS reason,
            sum(n_values) AS n_values
        FROM cells JOIN proteins USING (feature_id)
        WHERE proteins.reason IS NOT NULL OR NOT has_denominator
        GROUP BY ALL
    )
SELECT
    'weighted_ratios' AS method,
    plexnorm._options(
        {
            duplicates: plexnorm._label_parts(duplicates, sample),
            denominator: plexnorm._label_parts(denominator, sample), protein: protein, bins: bins,
            expected_ratio: expected_ratio, error_quantile: error_quantile,
            min_intensity: min_intensity
        },
        feature, sample, value, scale
    ) AS options,
    0::BIGINT AS iterations,
    true AS converged,
    plexnorm._warnings([plexnorm._looks_logged(value, scale)], [(
        SELECT CASE WHEN count(*) = 0 AND has_values THEN
            'No class of peptide counts has 10 proteins in the duplicates to train an error curve'
            ' on, so relative_error is null.'
        ELSE
            'Classes of peptide counts with fewer than 10 proteins in the duplicates borrow their'
            ' error curve: '
                || string_agg(peptide_class || ' from ' || trained_on, ', ' ORDER BY borrower)
                FILTER (borrower <> lender) || '.'
        END
        FROM lenders
    )]) AS warnings,
    plexnorm._listed('bin_table') AS bins,
    plexnorm._listed('training') AS training,
    plexnorm._listed('curves') AS curves,
    plexnorm._no_trail() AS trail,
    plexnorm._excluded('lost') AS excluded
FROM (SELECT count(*) AS n_pairs FROM pairs),
    (SELECT count(*) > 0 AS has_values FROM samples WHERE n_values > 0)
WHERE plexnorm._refuse(
    has_values AND n_pairs // bins::BIGINT < least(bins::BIGINT, 2), 'DataError', format(
        'Only {:,} features have a value in both duplicates, and bins={} needs two for each bin.'
        ' Lower bins, or name other duplicates.', n_pairs, bins
    )
);

-- Labels as a fit's options hold them, in text.
CREATE OR REPLACE MACRO plexnorm._fitted_labels(text, key_columns) AS
    CASE
        WHEN text IS NULL THEN NULL
        WHEN text LIKE '[[%' THEN [plexnorm._joined(label, chr(31)) FOR label IN text::VARCHAR[][]]
        WHEN plexnorm._width(key_columns) > 1 THEN [plexnorm._joined(text::VARCHAR[], chr(31))]
        ELSE text::VARCHAR[]
    END;

CREATE OR REPLACE MACRO plexnorm.weighted_ratios_apply(
    tbl, fit, denominator := NULL, protein := NULL, min_intensity := NULL,
    feature := NULL, sample := NULL, batch := plexnorm.if_present('batch'),
    value := NULL, scale := NULL, alias := NULL
) AS TABLE
WITH
    "plexnorm:keyed" AS (
        FROM plexnorm._keyed(
            tbl, fit, 'weighted_ratios', feature, sample, batch, value, scale, alias,
            checks := [
                plexnorm._labels('denominator', denominator, coalesce(sample, 'sample')),
                plexnorm._not_negative('min_intensity', coalesce(min_intensity, 0))
            ],
            roles := [plexnorm._role('protein', coalesce(protein, 'protein'), 'annotation')],
            same_rows := false
        )
    ),
    "plexnorm:settings" AS (
        SELECT coalesce(min_intensity::DOUBLE, options['min_intensity']::DOUBLE) AS lowest,
            coalesce(scale::VARCHAR, options['scale']) AS on_scale,
            list_distinct(coalesce(
                plexnorm._label_names(denominator, coalesce(sample, 'sample')),
                plexnorm._fitted_labels(options['denominator'], coalesce(sample, 'sample')),
                plexnorm._fitted_labels(options['duplicates'], coalesce(sample, 'sample'))[2:]
            )) AS divisors,
            plexnorm._not_as_fitted('protein', protein IS NULL, 'protein', options['protein'])
                AS problem
        FROM plexnorm._summary(fit)
        WHERE plexnorm._refuse(problem IS NOT NULL, 'ColumnError', problem)
    ),
    "plexnorm:bins" AS (
        SELECT list(upper ORDER BY bin) AS uppers, list(weight ORDER BY bin) AS weights
        FROM plexnorm._fit_table(fit, 'bins')
    ),
    "plexnorm:curves" AS (
        SELECT list_position(plexnorm._peptide_classes(), peptide_class) AS class,
            list(weight ORDER BY weight) AS knots, list(relative_error ORDER BY weight) AS errors
        FROM plexnorm._fit_table(fit, 'curves')
        GROUP BY peptide_class
    ),
    measured AS MATERIALIZED (
        SELECT * EXCLUDE (original, options, on_scale, x),
            plexnorm._convert(x, on_scale, 'linear') AS x
        FROM "plexnorm:keyed"
    ),
    features AS (FROM plexnorm._features('measured')),
    samples AS (FROM plexnorm._samples('measured')),
    observed AS (FROM plexnorm._values('measured', 'linear', 'linear')),
    proteins AS (FROM plexnorm._proteins('features', coalesce(protein, 'protein'))),

    -- A single denominator's ratio to itself is left out.
    parts AS (
        SELECT sample_id, lowest, name IN divisors AS divides,
            NOT divides OR len(divisors) > 1 AS is_reported
        FROM samples, (
            SELECT *, list_filter(divisors, lambda asked: asked NOT IN with_values)[1] AS absent
            FROM "plexnorm:settings",
                (SELECT list(name) AS with_values FROM samples WHERE n_values > 0)
        )
        WHERE plexnorm._refuse(absent IS NOT NULL, 'DataError', format(
            'The table has no value of the denominator ''{}''. Set denominator in apply.',
            plexnorm._show_name(absent)
        ))
    ),
    usable AS NOT MATERIALIZED (FROM observed JOIN parts USING (sample_id) WHERE x >= lowest),
    denominators AS (
        SELECT batch_id, feature_id, avg(x) AS below FROM usable WHERE divides GROUP BY ALL
    ),
    ratios AS (
        SELECT part, sample_id, sum(w * log_ratio) / sum(w) AS log_ratio, avg(w) AS weight,
            count(*) AS n_peptides
        FROM (
            SELECT part, sample_id, log2(x / below) AS log_ratio,
                log2(least(x, below)) AS intensity,
                CASE WHEN weights IS NULL THEN plexnorm._fail(
                    'FitError', 'This fit was made from a table without values, and has no weights.'
                ) ELSE plexnorm._weight_at(intensity, uppers, weights) END AS w
            FROM usable JOIN denominators USING (batch_id, feature_id)
            JOIN proteins USING (feature_id), "plexnorm:bins"
            WHERE is_reported AND reason IS NULL
        )
        GROUP BY part, sample_id
    ),
    protein_keys AS (
        SELECT DISTINCT part, [protein_name] AS parts FROM proteins WHERE reason IS NULL
    ),
    sample_keys AS (SELECT *, map_values(plexnorm._fields(key)) AS parts FROM samples),
    described AS (
        SELECT struct_concat(batch_key, part, sample_rest) AS keys, p.place AS protein_place,
            s.place AS sample_place, plexnorm._convert(log_ratio, 'log2', on_scale) AS ratio,
            weight, n_peptides, plexnorm._error_at(weight, knots, errors) AS relative_error
        FROM ratios
        JOIN (FROM protein_keys JOIN plexnorm._in_order('protein_keys') USING (parts)) AS p
            USING (part)
        JOIN (FROM sample_keys JOIN plexnorm._in_order('sample_keys') USING (parts)) AS s
            USING (sample_id)
        LEFT JOIN "plexnorm:curves" ON class = plexnorm._class_of(n_peptides), "plexnorm:settings"
        WHERE alias IS NULL OR plexnorm._refuse(
            alias::VARCHAR IN map_keys(plexnorm._fields(keys))
                OR alias::VARCHAR IN ('weight', 'n_peptides', 'relative_error'),
            'ColumnError',
            'The result has a column ''' || alias || ''' already. Choose another alias.'
        )
    )
FROM query(format(
    'SELECT unnest(keys), ratio AS {}, weight, n_peptides, relative_error
    FROM described ORDER BY described.protein_place, described.sample_place',
    plexnorm._identifier(coalesce(alias::VARCHAR, 'ratio'))
));

CREATE OR REPLACE MACRO plexnorm.weighted_ratios(
    tbl, duplicates, denominator := NULL, protein := 'protein', bins := 8, expected_ratio := 1.0,
    error_quantile := 0.5, min_intensity := 0.0,
    feature := 'feature', sample := 'sample', batch := plexnorm.if_present('batch'),
    value := 'intensity', scale := 'linear', alias := NULL
) AS TABLE
WITH
    "plexnorm:input" AS MATERIALIZED (FROM query_table(plexnorm._table_name(tbl))),
    "plexnorm:fit" AS MATERIALIZED (
        FROM plexnorm.weighted_ratios_fit(
            'plexnorm:input', duplicates, denominator, protein, bins, expected_ratio,
            error_quantile, min_intensity, feature, sample, batch, value, scale
        )
    )
FROM plexnorm.weighted_ratios_apply(
    'plexnorm:input', 'plexnorm:fit', denominator, protein, min_intensity,
    feature, sample, batch, value, scale, alias
);
