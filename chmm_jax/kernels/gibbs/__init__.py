"""The inner workings of the steps of a Gibbs sweep. `kernels.steps` is their public face."""
