-- TAMPOR on the walkthrough's table, in plain SQL. From the top of the checkout:
--
--     plexnorm sql > plexnorm.sql
--     duckdb -c '.read plexnorm.sql' -c '.read examples/normalize.sql'

CREATE OR REPLACE TEMP VIEW cohort AS FROM 'examples/walkthrough.csv';
CREATE OR REPLACE TEMP TABLE fit AS FROM plexnorm.tampor_fit('cohort', mode := 'hybrid');

SELECT iterations, converged FROM fit;
FROM plexnorm.warnings('fit');

-- Each protein's log2 difference between the AD and the control samples, once normalized.
SELECT feature,
    avg(log2(intensity)) FILTER (suffix(sample, 'AD'))
        - avg(log2(intensity)) FILTER (suffix(sample, 'CT')) AS difference
FROM plexnorm.tampor_apply('cohort', 'fit')
GROUP BY feature
ORDER BY difference DESC;
