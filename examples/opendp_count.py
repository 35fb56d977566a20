"""A count released through OpenDP."""

import functools

import opendp.prelude as dp

dp.enable_features("contrib")


@functools.cache
def measurement(scale):
    people = dp.vector_domain(dp.atom_domain(T=int)), dp.symmetric_distance()
    return people >> dp.t.then_count() >> dp.m.then_laplace(scale)


def noisy_count(people, scale):
    return measurement(scale)(people)
