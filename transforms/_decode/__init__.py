"""From bytes to chunks of rows."""
