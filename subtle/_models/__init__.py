"""The estimates of μ and θ, each fitted on earlier rows only."""
