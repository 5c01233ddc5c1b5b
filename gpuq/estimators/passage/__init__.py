"""The chance that a walk passes a level before a deadline."""
