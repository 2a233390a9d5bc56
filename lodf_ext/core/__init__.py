"""The numerics of lodf_ext: arrays in, arrays out. The core knows neither pandas nor a host (pandapower or PyPSA)."""
