"""What every other folder runs on: compilation, threads, ranks, interrupts, timers and warnings."""
