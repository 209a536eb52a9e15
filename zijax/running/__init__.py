"""Running the solver on checked data: in memory, streamed, sharded or in batches."""
