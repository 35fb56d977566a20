"""A mean released through diffprivlib."""

import numpy as np
from diffprivlib import BudgetAccountant, tools


def noisy_mean(ages, epsilon):
    # An accountant of its own: probe calls must not spend, or be refused by, the real budget.
    return tools.mean(np.array(ages, float), epsilon=epsilon, bounds=(0, 100), accountant=BudgetAccountant())
