"""What tests give the product to see, hear and measure: real recordings and simulations."""
