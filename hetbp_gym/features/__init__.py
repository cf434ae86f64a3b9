"""What a model sees of each stage, and how its outputs steer that stage."""
