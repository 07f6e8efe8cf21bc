"""Have pytest explain a failed assertion in the shared helpers too."""

import pytest

pytest.register_assert_rewrite("tests.helpers")
