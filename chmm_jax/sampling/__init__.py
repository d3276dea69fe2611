"""From a plan to draws: choosing a sampler, searching for modes, and driving the chains."""
