"""What every layer uses: errors, limits, settings, text files and the runtime."""
