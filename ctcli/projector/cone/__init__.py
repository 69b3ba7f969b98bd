"""What every backend of the cone beam shares: its model, the tilt, FDK and slabs."""
