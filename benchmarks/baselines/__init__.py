"""What a user would write without robustdc. Nothing here imports it."""
