// The search for one rule's sequence. It starts from a packet that comes near the rule, the subject, and casts it in
// turn as each packet of a connection: the first, an invalid one, the reply, a later one, an error.
#pragma once

#include "probe/answers.h"
#include "probe/dialogue.h"
#include "probe/fitting.h"
#include "probe/known_packets.h"

namespace flowproof {

class Rehearsal {
 public:
  // It gives up after about `most_runs` runs of a packet, or a few more while there are likely sequences to try.
  Rehearsal(Dialogue::Setting& setting, const KnownPackets& known, Random& random, int64_t most_runs)
      : setting_(setting), rule_(setting.rule), known_(known), random_(random), most_runs_(most_runs) {}

  std::shared_ptr<const SequenceProbe> find(const Header* hint);

 private:
  struct Subject {
    Header packet;
    Dialogue alone;              // after it was sent as the first packet
    std::optional<Visit> visit;  // its last before the rule's table
    bool is_near = false;        // with the right state, the rule would match it
  };

  bool is_over() const { return found_ || setting_.runs >= most_runs_; }
  // Whether the dialogue can go on.
  bool send(Dialogue& dialogue, const Datagram& packet);
  void try_after(Dialogue dialogue, const Datagram& packet) { send(dialogue, packet); }
  bool allows(uint8_t state) const;
  void note_futile(const Journey& passage);

  // rehearsal.cc
  void try_likely(std::vector<const Header*>& seeds, const Header* hint);
  void try_at_random(std::vector<const Header*> seeds);
  std::optional<Subject> subject_from(Header packet);
  const Journey::Arrival* nearest_arrival(const Journey& passage, int& distance) const;
  const Rule* any_later_rule();
  Header varied(Header packet, const Header& other);
  void try_lessons(const Subject& subject);
  void use_lessons(const Dialogue& taught, const Header& teacher);
  std::vector<Header> teachers_of(uint16_t vlan);
  bool teach_normal(const Dialogue& dialogue);
  void polish();

  // rehearsal_connections.cc
  void try_as_opener(const Subject& subject);
  void try_as_invalid(const Subject& subject);
  void try_behind_doors(const Subject& subject, bool as_reply, size_t most);
  void try_behind(const Subject& subject, const Header& opener, bool as_reply);
  bool is_beaten(const Journey& passage) const;
  bool suits(const Subject& subject, const Tuple& tuple);
  bool keeps_match(const Header& before, const Header& after) const;
  void converse(const Dialogue& opened, const Header& opener, const Header& later, const Subject& subject);
  std::vector<Header> answer(Dialogue& dialogue, const Header& opener, std::vector<Visit> waiting);
  void try_after_marking(const Rule& marker, const Header& carrier);
  void follow_up(const Dialogue& dialogue, std::span<const Header> packets);

  Dialogue::Setting& setting_;
  const Rule& rule_;
  const KnownPackets& known_;
  Random& random_;
  int64_t most_runs_;
  // At first it skips what has failed once. That may hide a sequence, so later it tries everything.
  bool is_thorough_ = false;
  uint32_t futile_ = 0;                               // a bit for each kind of ct_state
  std::vector<std::pair<uint16_t, Header>> refused_;  // packets that opened nothing in a zone
  std::optional<Dialogue> found_;
};

}  // namespace flowproof
