// The model's values as plain Python ones; _flowproof.pyi gives their shapes.
#pragma once

#include <pybind11/pybind11.h>

#include "modelcheck/catalog.h"

namespace flowproof::checker {

constexpr std::array kObservationNames{"sent",      "received", "arrived",    "forwarded",    "dropped",
                                       "raised",    "applied",  "rule-added", "rule-removed", "handling",
                                       "commanded", "handled",  "mishap"};

pybind11::bytes to_python(ByteView bytes);
pybind11::dict to_python(const check::Event& event);
pybind11::dict to_python(const check::Finding& finding);
pybind11::list to_python(const check::Scenario& scenario, const check::Catalog& catalog,
                         const std::vector<check::Observation>& observations);
pybind11::dict to_python(const check::Scenario& scenario, const check::Catalog& catalog,
                         const check::SwitchState& state);

}  // namespace flowproof::checker
