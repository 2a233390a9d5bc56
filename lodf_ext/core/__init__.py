"""The numerics: arrays in, arrays out. It knows neither pandas nor a host."""
