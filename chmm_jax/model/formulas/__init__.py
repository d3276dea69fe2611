"""Formulas: their text, the columns that they make of the covariates, and the linear predictors."""
