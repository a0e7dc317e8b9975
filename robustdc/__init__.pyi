# The public names. `__init__.py` loads each from here on first use.
from . import designs as designs, identification as identification, lmi as lmi, mpc as mpc, ssv as ssv
from .errors import (
    InputError as InputError,
    ModelError as ModelError,
    OperatingError as OperatingError,
    RobustDCError as RobustDCError,
    SolverError as SolverError,
)
from .methods import (
    PSE as PSE,
    DynOpt as DynOpt,
    Enclosure as Enclosure,
    Frequency as Frequency,
    Gamma as Gamma,
    Mu as Mu,
    MuSim as MuSim,
    Peak as Peak,
    PSEStochastic as PSEStochastic,
    PSETrust as PSETrust,
    Sequential as Sequential,
)
from .model.choices import Choice as Choice, Integer as Integer
from .model.constrained_mpc import MPC as MPC
from .model.controllers import PI as PI, PID as PID, Controller as Controller
from .model.delays import Delay as Delay
from .model.disturbances import Bounded as Bounded
from .model.objective import Constraint as Constraint
from .model.plant import Plant as Plant
from .model.problem import Problem as Problem
from .model.profiles import Profile as Profile, Sinusoid as Sinusoid, Steps as Steps
from .model.step_mpc import StepMPC as StepMPC
from .model.uncertain import Chance as Chance, Weighted as Weighted
from .model.variables import Interval as Interval, Real as Real
from .report import write_report as write_report
from .results import (
    Comparison as Comparison,
    Coverage as Coverage,
    Iteration as Iteration,
    LimitResult as LimitResult,
    Proof as Proof,
    Published as Published,
    Result as Result,
    SignalResult as SignalResult,
    Status as Status,
    Sweep as Sweep,
    Trajectory as Trajectory,
    Violation as Violation,
    Witness as Witness,
)
from .study.analysis import (
    analyze as analyze,
    prove as prove,
    steady_state_design as steady_state_design,
    verify as verify,
)
from .study.comparison import compare as compare
from .study.design import design as design
from .study.mpc_checks import (
    RangeValidation as RangeValidation,
    step_mpc_mu as step_mpc_mu,
    validate_range as validate_range,
)
from .study.mpc_models import (
    identified_model as identified_model,
    linearised_model as linearised_model,
    scheduled_step_model as scheduled_step_model,
    step_model as step_model,
)
from .study.replay import simulate as simulate
from .study.trade_off import sweep as sweep

__version__: str
