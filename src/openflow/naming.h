// Gives numbers to the ports and tables that a dump calls by name. The dump does not say what they really were, so
// we choose numbers that keep its meaning: none that it uses itself, and tables in an order that goto_table allows.
#pragma once

#include "openflow/text.h"
#include "openflow/transcript.h"

namespace flowproof::openflow {

// Names beyond the numbers available stay unknown, and fail to parse on their own line.
Names infer_names(const Listing& listing);

}  // namespace flowproof::openflow
