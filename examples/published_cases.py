"""Three cases from the literature."""

import pandapower.networks
import pandas as pd

import lodf_ext as lx

print("A triangle of equal reactances")
triangle = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="C")
print(lx.transfer_ptdf(triangle, [("A", "C"), ("B", "C"), ("A", "B")]).round(3))
print(lx.lodf(triangle).round(3))

# Guo, Fu, Li and Shahidehpour, IEEE Trans. Power Systems 24(3), 2009.
print("\nIEEE 14-bus without 1-5, 3-4 and 6-11; published: 69.0880 MW on 2-5 and 17.8806 MW on 6-13")
ieee14 = lx.prepare(pandapower.networks.case14(), ignore_taps=True)
print(lx.multi_lodf(ieee14, [1, 5, 7], monitored=[4, 9]).round(4))
print(lx.flows(ieee14, [1, 5, 7], monitored=[4, 9]).round(4))

# Wood and Wollenberg's system, with the AC flows and limits of Al-Rubayi, Abood and Alhendawi.
print("\nSix buses without 1-2, 1-4 or 3-6; published overloads: 39.89, 66.44 and -20.11 MW")
before = pd.Series([28.7, 43.6, 35.6, 2.9, 33.1, 15.5, 26.2, 19.1, 43.8, 4.1, 1.6])
limits = pd.Series([70, 90, 70, 20, 50, 40, 60, 30, 70, 30, 20])
print(lx.screen(pandapower.networks.case6ww(), [0, 1, 8], base=before, ratings=limits))
