"""What the user writes: plant, controllers, disturbances, decisions and the problem that joins them."""
