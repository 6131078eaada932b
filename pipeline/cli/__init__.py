"""What every command shares: its process, its arguments, its progress and its exit."""
