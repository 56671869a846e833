"""Running work: options, chunks of series, threads, executors and progress."""
