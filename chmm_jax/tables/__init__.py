"""From a file or a data frame to a `Panel`. `reading.py` is the way in, and has four stages.

1. It opens the table with `delimited`, `frames` or `statistical`. `headers` finds the columns that the
   `options` name, and each becomes one of `columns`.
2. `layouts` turns the usable `rows` into a list of visits, with their `times`, `dates` or `visit_names`.
3. `follow_up` reads the entries, the ends and their `causes`, on the `same_clock` as the visits.
4. `assembling` gives the visits steps on a `grid`. It fills those with the `channels` and `covariates`,
   whose values `missing`, `spellings` and `amounts` interpret.

Every stage is given one `context`. `long_table` goes the other way.
"""
