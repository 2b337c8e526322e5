"""Reading series, the run folder, plots and export."""
