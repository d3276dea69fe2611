"""Every sampler, by the name that `fit` takes. The approximate ones come last."""

from chmm_jax.chains import collapsed, gibbs, hmc
from chmm_jax.chains.sampler import Sampler

_ALL: tuple[type[Sampler], ...] = (
    hmc.EnsembleHmc,
    collapsed.Nuts,
    gibbs.ProcessGibbs,
    gibbs.FFBS,
    gibbs.IndividualFFBS,
    gibbs.ParticleGibbs,
    gibbs.ExactFactorisedFFBS,
    gibbs.FactorisedFFBS,
    gibbs.ParticleFilter,
    gibbs.HeuristicIndividualFFBS,
)
SAMPLERS = {kind.name: kind for kind in _ALL}
APPROXIMATIONS = {kind.name: kind.approximation for kind in _ALL if kind.approximation}
