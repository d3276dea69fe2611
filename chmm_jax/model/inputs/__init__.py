"""Takes observations, covariates and labels out of whatever holds them, and checks them."""
