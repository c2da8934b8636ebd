from . import baselines as baselines
from . import datasets as datasets
from . import evaluation as evaluation
from . import io as io
from . import plot as plot
from . import scverse as scverse
from ._assay import Assay as Assay
from ._core.exceptions import NoStructureWarning as NoStructureWarning
from ._join import join_views as join_views
from ._report import report as report
from ._selector import CDMAFS as CDMAFS
from ._stages import Alignment as Alignment
from ._stages import cross_diffuse as cross_diffuse
from ._stages import rbf_kernel as rbf_kernel
from ._stages import transition_matrix as transition_matrix
from ._system.pools import runtime_info as runtime_info

__version__: str
