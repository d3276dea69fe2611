"""The paper's experiments. Each module has `jobs`, which compute, and `report`, which draws."""
