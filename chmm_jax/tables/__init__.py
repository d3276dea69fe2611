"""From a file or a data frame to a `Panel`. `reading.py` is the way in, and has four stages.

1. `sources` opens the table with `delimited`, `workbooks`, `frames` or `statistical`. `headers` finds the
   columns that the `options` name, and each becomes one of `columns`.
2. `layouts` turns the usable `rows` into a list of visits, with their `times`, `dates` or `visit_names`.
3. `ends`, `causes` and `entries` read the bounds of follow-up, on the `same_clock` as the visits.
4. `assembling` gives the visits steps on a `grid`, with `merging` where they share one. It fills those with
   the `channels` and `covariates`, whose values `missing`, `spellings`, `scales` and `amounts` interpret.

`long_table` goes the other way.
"""
