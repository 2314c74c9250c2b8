// What an update needs of the monitor that it runs on.
#pragma once

#include "confirm/confirmer.h"

namespace flowproof {

struct UpdateScene {
  Network& network;
  // For a switch that is ours.
  std::function<Confirmer&(DatapathId)> confirmer_of;
};

}  // namespace flowproof
