"""What a posterior gives to people: draws, tables, plots and exports."""
