"""What the experiments share: data, samplers, chains, figures and the runner."""
