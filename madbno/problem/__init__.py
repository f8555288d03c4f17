"""What is to be solved, whatever the engine: conditions, null spaces and sources. Private."""
