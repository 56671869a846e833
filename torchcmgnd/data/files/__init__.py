"""Price files as they come from vendors and spreadsheets."""
