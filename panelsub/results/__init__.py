"""Labels for the numbers: results, summaries, tables, plots and saved files."""
