"""Loads the standard of a relative scan from a spectrum, a table with angles or an earlier run.

The scan's `[reference]` section names the file, and must supply what the file leaves open: the
geometry, the quantity and the coverage factor. None of them is guessed.
"""

from pathlib import Path

import numpy as np

from gonio.config.files import RefusedKeyError
from gonio.config.scan import Reference, Scan
from gonio.evaluation.standard import Standard
from gonio.evaluation.tabulated import TabulatedSpectra, geometry_keys
from gonio.formats.detect import is_brdf_file, read_brdf_file
from gonio.geometry.angles import Geometry, parse_geometry
from gonio.model.arrays import Floats
from gonio.model.quantities import BRDF
from gonio.model.results import is_statistical
from gonio.storage.runfile import HDF5_MAGIC, read_run
from gonio.tables import Spectrum, read_spectrum
from gonio.tables.spectra import MAX_FRACTION

_SAME = "same"  # as `reference.geometry`: the standard is read in each geometry of the sample


class _StandardLoader:
    """Reads the file that `reference.certificate` names, and checks it against that section."""

    def __init__(self, scan: Scan, reference: Reference, notes: list[str]) -> None:
        self._scan, self._reference, self._notes = scan, reference, notes
        self._name = reference.certificate
        self._data = scan.files.read(self._name, "reference", "certificate")
        self._geometry = None
        if reference.geometry not in (None, _SAME):
            try:
                self._geometry = parse_geometry(reference.geometry or "")
            except ValueError as error:
                raise self._refuse("geometry", str(error)) from None

    def load(self, scanned_deg: Floats) -> Standard:
        """Recognize the kind of file by its content, and read it."""
        if self._data.startswith(HDF5_MAGIC):
            return self._from_run()
        if is_brdf_file(self._data, self._name):
            return self._from_table()
        return self._from_spectrum(scanned_deg)

    def _from_run(self) -> Standard:
        """Read a run file, whose budget tells the noise from the errors that all points share."""
        run = read_run(Path(self._name), self._data)
        results = run.results
        points, budget = results.points, results.budget
        rows = np.isfinite(budget.value) & np.isin(points.polarization, ("unpolarized", "stokes"))
        if not results.quantity.has_radiance_factor or not rows.any():
            raise self._refuse("certificate", f"{self._name} holds no BRDF for unpolarized light")
        u_independent = budget.u_from(is_statistical)
        u_shared = budget.u_from(lambda quantity: not is_statistical(quantity))
        columns = np.column_stack([budget.value, u_shared, u_independent])[rows]
        angles, wavelength_nm = points.angles_deg[rows], points.wavelength_nm[rows]
        return self._standard(
            TabulatedSpectra(self._name, angles, wavelength_nm, columns), run.simulated
        )

    def _from_table(self) -> Standard:
        """Read a table of BRDF values with their angles."""
        table = read_brdf_file(self._data, self._name)
        self._note(*table.notes)
        if (
            table.polarization not in ("unpolarized", "stokes")
            or np.isnan(table.wavelength_nm).any()
        ):
            cause = f"{self._name} must give wavelengths, and hold for unpolarized light"
            raise self._refuse("certificate", cause)
        u = self._uncertainty(table.brdf, table.u_brdf, 1.0)
        columns = np.column_stack([table.brdf, u, np.zeros_like(u)])
        tabulated = TabulatedSpectra(self._name, table.angles_deg, table.wavelength_nm, columns)
        return self._standard(tabulated, table.simulated)

    def _from_spectrum(self, scanned_deg: Floats) -> Standard:
        """Read a certificate with a single spectrum, for which the scan must state the geometry."""
        reference = self._reference
        spectrum = read_spectrum(self._data, self._name, reference.column)
        self._note(*spectrum.notes)
        stated = f" (it speaks of {spectrum.geometry_hint})" if spectrum.geometry_hint else ""
        if reference.geometry is None:
            cause = f'say for which geometry {self._name} holds{stated}, such as "0:45"'
            raise self._refuse("geometry", f"{cause}; an 8°/h value is not a 0:45 one")
        self._check_quantity(spectrum)
        if self._geometry is None and len(set(geometry_keys(scanned_deg))) > 1:
            cause = (
                f"{self._name} has one spectrum, which cannot hold for all geometries of the scan"
            )
            raise self._refuse("geometry", f"{cause}; name its own, or give a table with angles")
        geometry = self._geometry or Geometry(*scanned_deg[0].tolist())
        self._note(f"taken to hold for {reference.geometry}, as the scan says{stated}")
        u = self._uncertainty(spectrum.value, spectrum.uncertainty, spectrum.k)
        columns = np.column_stack([spectrum.value, u, np.zeros_like(u)])
        if reference.quantity == "radiance_factor":
            columns /= np.pi
        angles = np.tile(geometry, (len(u), 1))
        return Standard(
            TabulatedSpectra(self._name, angles, spectrum.wavelength_nm, columns), geometry
        )

    def _check_quantity(self, spectrum: Spectrum) -> None:
        """Refuse a spectrum that may not be the quantity that the scan says: an error of π."""
        quantity, hint = self._reference.quantity, spectrum.quantity_hint
        if quantity is None:
            cause = f'say whether {self._name} gives a "radiance_factor" or a "brdf"'
            raise self._refuse("quantity", cause)
        is_brdf = quantity == BRDF.column
        if hint and (hint == BRDF.column) != is_brdf:
            raise self._refuse("quantity", f"{self._name} heads its values {hint!r}")
        highest = spectrum.value.max()
        if is_brdf and highest > MAX_FRACTION / np.pi:
            cause = f'a BRDF of {highest:g} is too high for a standard; is it a "radiance_factor"?'
            raise self._refuse("quantity", f"{self._name}: {cause}")

    def _uncertainty(self, value: Floats, stated: Floats | None, k: float | None) -> Floats:
        """Return the standard uncertainty, from `reference.u_rel` or the file's column and k."""
        reference = self._reference
        if reference.u_rel is not None:
            if reference.k is not None:
                raise self._refuse("k", "give k for the certificate's column, or u_rel, not both")
            if stated is not None:
                self._note("its uncertainty column is not used, since the scan gives u_rel")
            return reference.u_rel * value
        if stated is None:
            cause = f"{self._name} has no uncertainty; give its relative standard uncertainty here"
            raise self._refuse("u_rel", cause)
        if (factor := k or reference.k) is None:
            raise self._refuse("k", f"{self._name} does not say the coverage factor; give it here")
        if reference.k not in (None, factor):
            raise self._refuse("k", f"{self._name} itself gives its uncertainty with k = {k:g}")
        return stated / factor

    def _standard(self, table: TabulatedSpectra, simulated: bool) -> Standard:
        """Make the standard, in the scan's geometry for it, or else in the table's only one."""
        geometry = self._geometry
        if self._reference.geometry is None:
            if len(set(geometry_keys(table.angles_deg))) > 1:
                cause = f'{self._name} has several geometries; name one, or say "{_SAME}"'
                raise self._refuse("geometry", cause)
            geometry = Geometry(*table.angles_deg[0].tolist())
        return Standard(table, geometry, simulated)

    def _note(self, *notes: str) -> None:
        self._notes += [f"{self._name}: {note}" for note in notes]

    def _refuse(self, key: str, cause: str) -> RefusedKeyError:
        return self._scan.files.refuse(("reference", key), cause)


def load_standard(scan: Scan, scanned_deg: Floats, notes: list[str]) -> Standard | None:
    """Load the scan's standard, or return None if the scan has no `[reference]` section.

    `scanned_deg` has the geometries (N, 4) of the sample. Assumptions are appended to `notes`.

    Raises:
        RefusedError: The file cannot be read, or it and the scan are incomplete or contradictory.
    """
    return (
        _StandardLoader(scan, scan.reference, notes).load(scanned_deg) if scan.reference else None
    )
