import pytest
from hypothesis import settings

# Seeded and quick. There is no deadline, because a first call compiles.
settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def global_random_seed():
    """Scikit-learn's tests ask for this."""
    return 42
