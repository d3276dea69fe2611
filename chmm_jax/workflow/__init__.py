"""The biostatistician's interface: fit, select and load, which join inference to files."""
