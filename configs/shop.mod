% The net of shop.pnml, in DNAmaca. Jobs visit a shop with two machines.
% One in five needs doing again, and an idle machine may break.

\model{
  \constant{jobs}{4}
  \constant{speed}{2.0}

  \statevector{ \type{short}{ Queue, Idle, Busy, Checked, Away, Broken } }
  \initial{ Queue = 0; Idle = 2; Busy = 0; Checked = 0; Away = jobs; Broken = 0; }

  \transition{arrive}{
    \condition{ Away > 0 && Queue < 3 }
    \action{ next->Away = Away - 1; next->Queue = Queue + 1; }
    \rate{ 0.5 * Away }
  }
  \transition{begin}{
    \condition{ Queue > 0 && Idle > 0 }
    \action{ next->Queue = Queue - 1; next->Idle = Idle - 1; next->Busy = Busy + 1; }
    \weight{ 1 }
  }
  \transition{finish}{
    \condition{ Busy > 0 }
    \action{ next->Busy = Busy - 1; next->Idle = Idle + 1; next->Checked = Checked + 1; }
    \rate{ speed * Busy }
  }
  \transition{leave}{
    \condition{ Checked > 0 }
    \action{ next->Checked = Checked - 1; next->Away = Away + 1; }
    \weight{ 4 }
  }
  \transition{redo}{
    \condition{ Checked > 0 && Queue < 3 }
    \action{ next->Checked = Checked - 1; next->Queue = Queue + 1; }
    \weight{ 1 }
  }
  \transition{break}{
    \condition{ Idle > 0 && Broken == 0 }
    \action{ next->Idle = Idle - 1; next->Broken = Broken + 1; }
    \rate{ 0.05 * Idle }
  }
  \transition{repair}{
    \condition{ Broken > 0 }
    \action{ next->Broken = Broken - 1; next->Idle = Idle + 1; }
    \rate{ 1.0 }
  }
}
