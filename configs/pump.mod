% A tank fills in batches and is drained by a pump that can fail. How long from empty until it is full?
% It shows \header, \invariant, an immediate choice, and the blocks that ask for measures.

\model{
  \header{
    #define FULL (level == capacity)
    inline double outflow(int height) { if (height == 0) return 0; return drain * sqrt(height); }
  }
  \constant{capacity}{8}
  \constant{inflow}{1.5}
  \constant{drain}{1.25}

  % pump: 0 running, 1 just tripped, 2 under repair
  \statevector{ \type{short}{ level } \type{char}{ pump } }
  \initial{ level = 0; pump = 0; }
  \invariant{ level >= 0 && level <= capacity }

  \transition{fill}{
    \condition{ !FULL }
    \action{ next->level = min(level + 2, capacity); }
    \rate{ inflow }
  }
  \transition{drain}{
    \condition{ pump == 0 && level > 0 }
    \action{ next->level--; }
    \rate{ outflow(level) }
  }
  \transition{trip}{ \condition{ pump == 0 } \action{ next->pump = 1; } \rate{ 0.1 } }
  \transition{restart}{ \condition{ pump == 1 } \action{ next->pump = 0; } \weight{ 3 } }
  \transition{break}{ \condition{ pump == 1 } \action{ next->pump = 2; } \weight{ 1 } }
  \transition{repair}{ \condition{ pump == 2 } \action{ next->pump = 0; } \rate{ 0.5 } }
}

\passage{
  \sourcecondition{ level == 0 && pump == 0 }
  \targetcondition{ FULL }
  \t_start{1} \t_stop{20} \t_step{1}
}

\transient{
  \sourcecondition{ level == 0 && pump == 0 }
  \targetcondition{ FULL }
  \t_start{1} \t_stop{10} \t_step{1}
}

\performance{
  \statemeasure{level}{ \estimator{mean stddev distribution} \expression{ level } }
  \countmeasure{fills that reach the brim}{ \estimator{mean} \postcondition{ FULL } \transition{ fill } }
}

\solution{ \method{grassman} \accuracy{1e-12} }
