"""The derivatives of a Markov passage by any number of changes to its rates, from one forward and one backward series.

With P the uniformized chain among the live states, the rate of arrival after n hops is f_n = x_n a, where x_k = start
P^k. With v_l = P^l a, a change of the rates changes it by

    d f_n = d(start) v_n + x_n da + sum over k + l = n - 1 of x_k dP v_l.

A few dozen of the x_k span all the others, and so do a few dozen of the v_l. So one small matrix of the products
x dP v serves every n, and a change costs only a pass over the entries that it touches.
"""
