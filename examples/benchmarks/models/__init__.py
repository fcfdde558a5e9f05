"""Grey-box problems written for this benchmark. Their physics is simplified, their data made up."""
