import numpy as np
import pytest
from matplotlib.figure import Figure

import ppmodels as pp
from ppmodels.diagnostics._pictures import pictures_of

from zoo import WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD, case


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*WITH_LIKELIHOOD, *WITHOUT_LIKELIHOOD])
def test_every_model_has_pictures_for_its_report(name):
    for picture in pictures_of(pp.fit(*case(name))):
        axes = Figure().subplots(picture.rows)
        picture.draw(axes)
        assert all(ax.has_data() for ax in np.ravel(axes)), picture.title
