"""What every layer shares: messages, threads, kernels and atomic writes."""

from extremofit._core.arguments import (
    EXCEEDANCE,
    Bools,
    Floats,
    Interval,
    Ints,
    PathLike,
    Seed,
    as_interval,
    check_choice,
    check_count,
    check_fraction,
    check_keywords,
    real_array,
)
from extremofit._core.files import (
    check_writable,
    listed,
    matching_files,
    read_json,
    replacing,
    write_csv,
    write_netcdf,
    write_text,
)
from extremofit._core.kernels import inner_kernel, kernel
from extremofit._core.least_squares import PRECISE, Box, Solution, minimise
from extremofit._core.markup import (
    html_card,
    html_frame,
    html_rows,
    latex,
    printable,
    spreadsheet,
    without_formulas,
)
from extremofit._core.messages import (
    SYNTAXES,
    ExtremofitError,
    ExtremofitWarning,
    Note,
    Option,
    Severity,
    Syntax,
    announce,
    did_you_mean,
    held_warnings,
    name_some,
    note_of,
    notes_from_dict,
    notes_to_dict,
    warn,
)
from extremofit._core.parallel import (
    SERIAL,
    Work,
    as_generator,
    count_threads,
    count_workers,
    open_client,
    room_in_graph,
    spawn,
    stop_if_abandoned,
    thread_map,
)
from extremofit._core.progress import compiling_notice, counted, progress_bar
