"""Every sampler, by the name that `fit` takes. The approximate ones come last."""

from chmm_jax.chains import latent_gibbs
from chmm_jax.chains.base import Sampler
from chmm_jax.chains.hmc import HmcSampler
from chmm_jax.chains.nuts import NutsSampler
from chmm_jax.chains.process_gibbs import ProcessGibbsSampler

HMC, PROCESS_GIBBS = HmcSampler("hmc"), ProcessGibbsSampler("process-gibbs")
"""The search for modes makes its short runs with these two, whichever sampler follows it."""

_ALL: tuple[Sampler, ...] = (
    HMC,
    NutsSampler("nuts"),
    PROCESS_GIBBS,
    latent_gibbs.FFBS("ffbs"),
    latent_gibbs.IndividualFFBS("iffbs"),
    latent_gibbs.Particles("particle-gibbs"),
    latent_gibbs.FactorisedFFBS("fffbs-exact"),
    latent_gibbs.FactorisedFFBS(
        "fffbs",
        "fffbs draws states and labels from a factorised approximation, which is biased when the "
        "processes are strongly coupled",
    ),
    latent_gibbs.Particles(
        "particle-filter",
        "particle-filter draws states from a few particles, which is biased, most of all for test "
        "accuracy",
    ),
    latent_gibbs.IndividualFFBS(
        "iffbs-heuristic",
        "iffbs-heuristic draws labels with the paper's heuristic likelihood, which is biased",
    ),
)
SAMPLERS = {sampler.name: sampler for sampler in _ALL}
APPROXIMATIONS = {sampler.name: sampler.approximation for sampler in _ALL if sampler.approximation}
