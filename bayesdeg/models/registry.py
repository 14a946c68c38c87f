"""Open a saved fit as the class of its model."""

from __future__ import annotations

from bayesdeg.errors import DataError
from bayesdeg.files import PathLike
from bayesdeg.models.addt import ADDTFit, ADDTModel
from bayesdeg.models.covariates import CovariateFit, CovariateModel
from bayesdeg.models.exposure import CumulativeExposureModel, ExposureFit
from bayesdeg.models.fit import Fit
from bayesdeg.models.fpca import FPCAFit, FPCAModel
from bayesdeg.models.frailty import FrailtyFit, FrailtyModel
from bayesdeg.models.general_path import GeneralPathFit, GeneralPathModel
from bayesdeg.models.model import Model
from bayesdeg.models.parametric import ParametricFit, ParametricPathModel
from bayesdeg.models.storage import read_record

# Saved files hold the names of these model classes, so the names must stay.
MODELS: dict[type[Model], type[Fit]] = {
    FrailtyModel: FrailtyFit,
    GeneralPathModel: GeneralPathFit,
    CovariateModel: CovariateFit,
    ParametricPathModel: ParametricFit,
    FPCAModel: FPCAFit,
    ADDTModel: ADDTFit,
    CumulativeExposureModel: ExposureFit,
}


def load(path: PathLike) -> Fit:
    """Open a fit that ``fit.save`` wrote. It predicts exactly as the original did.

    The file holds only arrays and text, so opening it runs no code.

    Raises
    ------
    DataError
        If the file is cut off, damaged, not a fit, or from a newer bayesdeg.
    """
    name, settings, record = read_record(path)
    for model, fit in MODELS.items():
        if model.__name__ == name:
            try:
                return fit(model._decode(settings), record)
            except (KeyError, TypeError, ValueError) as error:
                raise DataError(
                    f"{path} is damaged, or has settings from a newer bayesdeg ({error})."
                ) from error
    raise DataError(f"{path} holds a {name}, which needs a newer bayesdeg. Upgrade it.")
