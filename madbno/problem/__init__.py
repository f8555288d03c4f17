"""What is to be solved, whatever the engine: conditions, null spaces and zones. Private."""
