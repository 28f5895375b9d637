; The function that XLA calls to launch any kernel, through its foreign function interface.
; It shares the paths out over XLA's own threads, and never takes Python's lock.
; `launch.py` fills in the names that begin with a dollar sign.

; These mirror xla/ffi/api/c_api.h.
%Buffer = type { i64, ptr, i32, ptr }  ; .3 data
%List = type { i64, ptr, i64, ptr, ptr }  ; .2 size, .4 buffers
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, { i64, ptr, i64, ptr, ptr, ptr }, ptr }
%Extension = type { i64, i32, ptr, ptr }  ; .1 kind, .3 metadata
%Metadata = type { i64, { i64, ptr, i32, i32 }, i32, i64 }
%Arguments = type { i64, ptr, ptr, ptr, ptr }  ; Of a call to XLA: a header, then three words.

%Entry = type { ptr, i64, ptr, i64 }  ; .0 next, .1 digest, .2 code, .3 launches under way
%Plan = type { i64, i64, i64, i64, i64, i64, i64, [0 x i64] }  ; As `launch.LaunchPlan`.
; The head of the working space. Each thread's scratch follows its table of arrays.
%State = type {
  ptr,  ; .0 XLA's functions
  ptr,  ; .1 future
  ptr,  ; .2 entry
  ptr,  ; .3 plan
  ptr,  ; .4 span: the first path's number, and the number to stop before
  ptr,  ; .5 sums
  ptr,  ; .6 scratch
  ptr,  ; .7 control
  ptr,  ; .8 the control of a launch that nobody watches
  i64,  ; .9 groups taken
  i64,  ; .10 threads started
  i64,  ; .11 threads finished
  [0 x ptr]  ; .12 arrays
}

@entries = global ptr null
@watched = global ptr null
@missing = private constant [$missing_size x i8] c"$missing\00"

declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare i64 @llvm.smin.i64(i64, i64)
$advise

define internal ptr @field(ptr %words, i64 %k) nounwind {
  %at = getelementptr ptr, ptr %words, i64 %k
  %value = load ptr, ptr %at
  ret ptr %value
}

define internal i64 @number(ptr %words, i64 %k) nounwind {
  %at = getelementptr i64, ptr %words, i64 %k
  %value = load i64, ptr %at
  ret i64 %value
}

define internal void @set(ptr %words, i64 %k, ptr %value) nounwind {
  %at = getelementptr ptr, ptr %words, i64 %k
  store ptr %value, ptr %at
  ret void
}

define internal ptr @data(ptr %buffers, i64 %k) nounwind {
  %buffer = call ptr @field(ptr %buffers, i64 %k)
  %at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %at
  ret ptr %data
}

; Call XLA's function number k. Returns what it returns, and then its first argument.
define internal { ptr, ptr } @ask(ptr %xla, i64 %k, ptr %a, ptr %b, ptr %c, i64 %words) nounwind {
  %arguments = alloca %Arguments
  %bytes = mul i64 %words, 8
  %size = add i64 %bytes, 16
  store i64 %size, ptr %arguments
  call void @set(ptr %arguments, i64 1, ptr null)
  call void @set(ptr %arguments, i64 2, ptr %a)
  call void @set(ptr %arguments, i64 3, ptr %b)
  call void @set(ptr %arguments, i64 4, ptr %c)
  %function = call ptr @field(ptr %xla, i64 %k)
  %returned = call ptr %function(ptr %arguments)
  %first = call ptr @field(ptr %arguments, i64 2)
  %half = insertvalue { ptr, ptr } poison, ptr %returned, 0
  %both = insertvalue { ptr, ptr } %half, ptr %first, 1
  ret { ptr, ptr } %both
}

define internal ptr @error(ptr %xla, ptr %text) nounwind {
  %internal = inttoptr i64 13 to ptr
  %answer = call { ptr, ptr } @ask(ptr %xla, i64 $Error_Create, ptr %text, ptr %internal, ptr null, i64 2)
  %error = extractvalue { ptr, ptr } %answer, 0
  ret ptr %error
}

; One thread's share: it takes groups of paths until none is left.
define internal void @work(ptr %state) nounwind {
entry:
  %entry.at = call ptr @field(ptr %state, i64 2)
  %code = call ptr @field(ptr %entry.at, i64 2)
  %plan = call ptr @field(ptr %state, i64 3)
  %size = call i64 @number(ptr %plan, i64 $group_size)
  %groups = call i64 @number(ptr %plan, i64 $groups)
  %sum.bytes = call i64 @number(ptr %plan, i64 $sum_bytes)
  %scratch.bytes = call i64 @number(ptr %plan, i64 $scratch_bytes)
  %span = call ptr @field(ptr %state, i64 4)
  %base = call i64 @number(ptr %span, i64 0)
  %end = call i64 @number(ptr %span, i64 1)
  %count = sub i64 %end, %base
  %all.sums = call ptr @field(ptr %state, i64 5)
  %all.scratch = call ptr @field(ptr %state, i64 6)
  %control = call ptr @field(ptr %state, i64 7)
  %taken = getelementptr %State, ptr %state, i64 0, i32 9
  %started = getelementptr %State, ptr %state, i64 0, i32 10
  %arrays = getelementptr %State, ptr %state, i64 0, i32 12
  %thread = atomicrmw add ptr %started, i64 1 seq_cst
  %scratch.offset = mul i64 %thread, %scratch.bytes
  %scratch = getelementptr i8, ptr %all.scratch, i64 %scratch.offset
  br label %take
take:
  %group = atomicrmw add ptr %taken, i64 1 seq_cst
  %more = icmp slt i64 %group, %groups
  br i1 %more, label %run, label %done
run:
  %sum.offset = mul i64 %group, %sum.bytes
  %sums = getelementptr i8, ptr %all.sums, i64 %sum.offset
  call void @llvm.memset.p0.i64(ptr %sums, i8 0, i64 %sum.bytes, i1 false)
  %first = mul i64 %group, %size
  %past = add i64 %first, %size
  %stop = call i64 @llvm.smin.i64(i64 %past, i64 %count)
  call void %code(ptr %arrays, ptr %scratch, ptr %sums, ptr %control, i64 %base, i64 %first, i64 %stop)
  br label %take
done:
  ret void
}

; After the last thread: let go of the code, and return the error, if there was one.
define internal ptr @finish(ptr %state) nounwind {
  %entry.at = call ptr @field(ptr %state, i64 2)
  %control = call ptr @field(ptr %state, i64 7)
  %text = load volatile ptr, ptr %control
  %under.way = getelementptr %Entry, ptr %entry.at, i64 0, i32 3
  atomicrmw sub ptr %under.way, i64 1 seq_cst
  %failed = icmp ne ptr %text, null
  br i1 %failed, label %failure, label %success
failure:
  %xla = call ptr @field(ptr %state, i64 0)
  %error = call ptr @error(ptr %xla, ptr %text)
  ret ptr %error
success:
  ret ptr null
}

; No thread waits for another. Whichever ends last tells XLA that the results are ready.
define internal void @task(ptr %state) nounwind {
  %plan = call ptr @field(ptr %state, i64 3)
  %threads = call i64 @number(ptr %plan, i64 $threads)
  call void @work(ptr %state)
  %finished = getelementptr %State, ptr %state, i64 0, i32 11
  %before = atomicrmw add ptr %finished, i64 1 seq_cst
  %now = add i64 %before, 1
  %is.last = icmp eq i64 %now, %threads
  br i1 %is.last, label %last, label %done
last:
  %xla = call ptr @field(ptr %state, i64 0)
  %future = call ptr @field(ptr %state, i64 1)
  %error = call ptr @finish(ptr %state)
  %failed = icmp ne ptr %error, null
  %verb = select i1 %failed, i64 $Future_SetError, i64 $Future_SetAvailable
  %words = select i1 %failed, i64 2, i64 1
  call { ptr, ptr } @ask(ptr %xla, i64 %verb, ptr %future, ptr %error, ptr null, i64 %words)
  br label %done
done:
  ret void
}

define internal ptr @find(i64 %digest) nounwind {
entry:
  %head = load atomic ptr, ptr @entries seq_cst, align 8
  br label %look
look:
  %here = phi ptr [%head, %entry], [%next, %compare]
  %ended = icmp eq ptr %here, null
  br i1 %ended, label %absent, label %compare
compare:
  %next = call ptr @field(ptr %here, i64 0)
  %own = call i64 @number(ptr %here, i64 1)
  %same = icmp eq i64 %own, %digest
  br i1 %same, label %found, label %look
found:
  %under.way = getelementptr %Entry, ptr %here, i64 0, i32 3
  %before = atomicrmw add ptr %under.way, i64 1 seq_cst
  %code.at = getelementptr %Entry, ptr %here, i64 0, i32 2
  %code = load atomic ptr, ptr %code.at seq_cst, align 8
  %freed = icmp eq ptr %code, null
  br i1 %freed, label %release, label %held
held:
  ret ptr %here
release:
  atomicrmw sub ptr %under.way, i64 1 seq_cst
  br label %absent
absent:
  ret ptr null
}

; Operands: the plan, the span, then the inputs. Results: the working space, the sums,
; then the outputs.
define ptr @handler(ptr %frame) nounwind {
entry:
  %extension = call ptr @field(ptr %frame, i64 1)
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %launch
inspect:
  %kind.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %introduce, label %launch
introduce:
  %metadata = call ptr @field(ptr %extension, i64 3)
  %version = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store { i64, ptr, i32, i32 } { i64 24, ptr null, i32 $MAJOR, i32 $MINOR }, ptr %version
  %traits = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits
  %state.type = getelementptr %Metadata, ptr %metadata, i64 0, i32 3
  store i64 0, ptr %state.type
  ret ptr null
launch:
  %xla = call ptr @field(ptr %frame, i64 2)
  %context = call ptr @field(ptr %frame, i64 3)
  %operand.list = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %operand.count = call i64 @number(ptr %operand.list, i64 2)
  %operands = call ptr @field(ptr %operand.list, i64 4)
  %result.list = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %result.count = call i64 @number(ptr %result.list, i64 2)
  %results = call ptr @field(ptr %result.list, i64 4)
  %plan = call ptr @data(ptr %operands, i64 0)
  %digest = call i64 @number(ptr %plan, i64 $digest)
  %entry.at = call ptr @find(i64 %digest)
  %unknown = icmp eq ptr %entry.at, null
  br i1 %unknown, label %refuse, label %prepare
refuse:
  %refusal = call ptr @error(ptr %xla, ptr @missing)
  ret ptr %refusal
prepare:
  %state = call ptr @data(ptr %results, i64 0)
  %arrays = getelementptr %State, ptr %state, i64 0, i32 12
  call void @llvm.memset.p0.i64(ptr %state, i8 0, i64 96, i1 false)
  %span = call ptr @data(ptr %operands, i64 1)
  %sums = call ptr @data(ptr %results, i64 1)
  %input.count = sub i64 %operand.count, 2
  %output.count = sub i64 %result.count, 2
  %array.count = add i64 %input.count, %output.count
  %table.end = getelementptr ptr, ptr %arrays, i64 %array.count
  %end.address = ptrtoint ptr %table.end to i64
  %negated = sub i64 0, %end.address
  %padding = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %table.end, i64 %padding
  %is.watched.word = call i64 @number(ptr %plan, i64 $is_watched)
  %is.watched = icmp ne i64 %is.watched.word, 0
  %own.control = getelementptr %State, ptr %state, i64 0, i32 8
  %control = select i1 %is.watched, ptr @watched, ptr %own.control
  call void @set(ptr %state, i64 0, ptr %xla)
  call void @set(ptr %state, i64 2, ptr %entry.at)
  call void @set(ptr %state, i64 3, ptr %plan)
  call void @set(ptr %state, i64 4, ptr %span)
  call void @set(ptr %state, i64 5, ptr %sums)
  call void @set(ptr %state, i64 6, ptr %scratch)
  call void @set(ptr %state, i64 7, ptr %control)
  %sizes = getelementptr %Plan, ptr %plan, i64 0, i32 7
  br label %list
list:
  %k = phi i64 [0, %prepare], [%k.next, %input], [%k.next, %output]
  %k.next = add i64 %k, 1
  %listed = icmp sge i64 %k, %array.count
  br i1 %listed, label %start, label %choose
choose:
  %is.input = icmp slt i64 %k, %input.count
  br i1 %is.input, label %input, label %output
input:
  %operand = add i64 %k, 2
  %read = call ptr @data(ptr %operands, i64 %operand)
  call void @set(ptr %arrays, i64 %k, ptr %read)
  br label %list
output:
  %j = sub i64 %k, %input.count
  %result = add i64 %j, 2
  %written = call ptr @data(ptr %results, i64 %result)
  call void @set(ptr %arrays, i64 %k, ptr %written)
  %bytes = call i64 @number(ptr %sizes, i64 %j)
  call void @advise(ptr %written, i64 %bytes)
  br label %list
start:
  %threads = call i64 @number(ptr %plan, i64 $threads)
  %is.alone = icmp eq i64 %threads, 1
  br i1 %is.alone, label %alone, label %promise
alone:
  call void @work(ptr %state)
  %outcome = call ptr @finish(ptr %state)
  ret ptr %outcome
promise:
  %made = call { ptr, ptr } @ask(ptr %xla, i64 $Future_Create, ptr null, ptr null, ptr null, i64 1)
  %future = extractvalue { ptr, ptr } %made, 1
  call void @set(ptr %state, i64 1, ptr %future)
  %future.at = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.at
  br label %hire
hire:
  %hired = phi i64 [1, %promise], [%hired.next, %next]
  %answer = call { ptr, ptr } @ask(ptr %xla, i64 $ThreadPool_Schedule, ptr %context, ptr @task, ptr %state, i64 3)
  %trouble = extractvalue { ptr, ptr } %answer, 0
  %has.no.pool = icmp ne ptr %trouble, null
  br i1 %has.no.pool, label %stand.in, label %next
stand.in:
  call { ptr, ptr } @ask(ptr %xla, i64 $Error_Destroy, ptr %trouble, ptr null, ptr null, i64 1)
  call void @task(ptr %state)
  br label %next
next:
  %hired.next = add i64 %hired, 1
  %needs.more = icmp slt i64 %hired.next, %threads
  br i1 %needs.more, label %hire, label %join
join:
  call void @task(ptr %state)
  ret ptr null
}
